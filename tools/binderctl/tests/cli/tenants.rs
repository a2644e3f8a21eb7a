// SPDX-License-Identifier: GPL-2.0

//! Several containers on one host, and `binderctl metrics`.

use serde_json::Value;

use crate::support::*;

fn pids(list: &Value, pointer: &str) -> Vec<u64> {
    list.as_array()
        .unwrap()
        .iter()
        .map(|item| item.pointer(pointer).unwrap().as_u64().unwrap())
        .collect()
}

#[test]
fn two_tenants_are_told_apart() {
    let logs = sample("farm");
    let waits = logs.text("waits");
    assert_has(
        &waits,
        "system_server (200, uid 1000) has not answered [mount 41, cgroup /farm/one]\n",
    );
    assert_has(
        &waits,
        "system_server (800, uid 1000) has no free thread [mount 42, cgroup /farm/two]\n",
    );
    assert_has(&logs.text("top"), "800 system_server binder@42");
}

#[test]
fn each_command_filters_by_mount_and_by_cgroup() {
    let logs = sample("farm");
    for filter in ["--mount 42", "--cgroup /farm/two", "--cgroup /sys/fs/cgroup/farm/two"] {
        let json = |command| logs.json(&format!("{command} {filter}"));
        assert_eq!(pids(&json("waits")["trees"], "/processes/0/pid"), [800]);
        assert_eq!(pids(&json("slow")["slow_calls"], "/to/pid"), [800]);
        // Both parties to this failure have exited.
        assert_eq!(pids(&json("failures")["failures"], "/from/pid"), [850]);
        assert_eq!(pids(&json("top")["processes"], "/pid"), [800]);
        assert_eq!(pids(&json("graph")["processes"], "/pid"), [800, 810]);
        let metrics = logs.text(&format!("metrics {filter}"));
        assert!(metrics.contains("mount=\"42\"") && !metrics.contains("mount=\"41\""), "{metrics}");
    }
    assert_eq!(logs.text("waits --cgroup /farm/tw"), "No wait matches.\n");
}

#[test]
fn a_filter_that_the_logs_cannot_answer_is_refused() {
    assert_has(&sample("c").complaints("waits --mount 3"), "does not tell mounts");
    assert_has(&sample("ours").complaints("waits --cgroup /a"), "does not tell cgroups");
    assert_eq!(sample("farm").run("waits --mount /").status.code(), Some(2));
}

#[test]
fn metrics_are_for_each_tenant_and_device() {
    let logs = sample("farm");
    let metrics = logs.text("metrics");
    let samples = [
        r#"binder_calls_total{mount="41",device="binder"} 5000000000"#,
        r#"binder_failures_total{mount="41",device="binder",cause="too-large"} 2"#,
        r#"binder_slow_calls_total{mount="42",device="binder"} 1"#,
        r#"binder_starved_pools{mount="41",device="binder"} 0"#,
        r#"binder_starved_pools{mount="42",device="binder"} 1"#,
        r#"binder_buffer_used_bytes{mount="41",device="binder"} 104"#,
        r#"binder_tenant_info{mount="41",cgroup="/farm/one"} 1"#,
    ];
    samples.iter().for_each(|sample| assert_has(&metrics, &format!("\n{sample}\n")));
    logs.shell("binderctl metrics --logs . | promtool check metrics");
    sample("c").shell("binderctl metrics --logs . | promtool check metrics");
}
