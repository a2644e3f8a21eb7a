// SPDX-License-Identifier: GPL-2.0

//! `doctor` on made-up machines. `tests/guest/binderctl.sh` runs it on a real one.

use std::{collections::BTreeMap, io};

use super::{examine, machine::*, Finding};

const RUSTC: &str = "rustc 1.85.1 (4eb161250 2025-03-15) (built from a source tarball)";
const HEADERS: &str = "/lib/modules/7.3.4/build";
const CONFIG: &str = "/boot/config-7.3.4";
const METADATA: &str = "/lib/modules/7.3.4/build/rust/libkernel.rmeta";
const MODULE: &str = "/lib/modules/7.3.4/updates/dkms/rust_binder.ko.xz";

/// Files and their contents, and command lines and their output. A device's contents are its mode.
#[derive(Clone, Default)]
struct Fake(BTreeMap<String, String>);

impl Machine for Fake {
    fn read(&self, path: &str) -> Option<String> {
        self.0.get(path).cloned()
    }

    fn exists(&self, path: &str) -> bool {
        self.0.contains_key(path)
    }

    fn list(&self, folder: &str) -> Vec<String> {
        let is_in = |path: &&String| path.rsplit_once('/').is_some_and(|split| split.0 == folder);
        self.0.keys().filter(is_in).cloned().collect()
    }

    fn output(&self, program: &str, arguments: &[&str]) -> Option<String> {
        self.read(&format!("{program} {}", arguments.join(" ")))
    }

    fn variable(&self, name: &str) -> Option<String> {
        self.read(&format!("${name}"))
    }

    fn mountinfo_of_namespace(&self, file: &str) -> Option<String> {
        self.read(file)
    }

    fn probe(&self, device: &str) -> io::Result<Device> {
        match self.0[device].as_str() {
            "forbidden" => Err(io::Error::from_raw_os_error(libc::EACCES)),
            "file" => Err(io::Error::from_raw_os_error(libc::ENOTTY)),
            "hangs" => panic!("{device} was opened"),
            mode => Ok(Device { version: 8, is_open_to_all: mode == "666" }),
        }
    }
}

impl Fake {
    fn with(&self, key: &str, value: &str) -> Self {
        let mut this = self.clone();
        this.0.insert(key.into(), value.into());
        this
    }

    fn without(&self, key: &str) -> Self {
        let mut this = self.clone();
        this.0.remove(key).expect(key);
        this
    }

    fn running(&self, distribution: &str) -> Self {
        self.with("/etc/os-release", &format!("VERSION_CODENAME=trixie\nID={distribution}"))
    }

    fn next(&self) -> Option<String> {
        examine(self).into_iter().find(Finding::is_problem).map(|finding| finding.command.unwrap())
    }

    #[track_caller]
    fn asks_for(&self, command: &str) {
        assert_eq!(self.next().as_deref(), Some(command));
    }

    /// The commands that the findings of one check offer.
    fn offers(&self, check: &str) -> Vec<String> {
        let findings = examine(self).into_iter().filter(|finding| finding.check == check);
        findings.filter_map(|finding| finding.command).collect()
    }

    fn with_process(&self, pid: u32, name: &str, files: &[(&str, &str)]) -> Self {
        let folder = format!("/proc/{pid}");
        let this = self.with(&folder, "").with(&format!("{folder}/comm"), name);
        files.iter().fold(this, |this, (file, text)| this.with(&format!("{folder}/{file}"), text))
    }

    #[track_caller]
    fn says(&self, check: &str, words: &str) -> &Self {
        let findings = examine(self);
        let fits = |finding: &Finding| finding.check == check && finding.text.contains(words);
        assert!(findings.iter().any(fits), "{findings:#?}");
        self
    }
}

fn ready_to_build() -> Fake {
    Fake::default()
        .running("debian")
        .with("/proc/sys/kernel/osrelease", "7.3.4")
        .with(CONFIG, &format!("CONFIG_RUST=y\nCONFIG_RUSTC_VERSION_TEXT=\"{RUSTC}\""))
        .with(&format!("{HEADERS}/include/generated/utsrelease.h"), "")
        .with(METADATA, "")
        .with("rustc --version", RUSTC)
        .with("make --version", "")
        .with("bindgen --version", "")
}

fn installed() -> Fake {
    let index = "kernel/a.ko.xz:\nupdates/dkms/rust_binder.ko.xz:";
    ready_to_build().with("/lib/modules/7.3.4/modules.dep", index)
}

fn loaded() -> Fake {
    installed().with("/sys/module/rust_binder/initstate", "live").with("/dev/binder", "666")
}

#[test]
fn each_step_leads_to_the_next() {
    ready_to_build().asks_for("make");
    let built = ready_to_build().with("./rust_binder.ko", "");
    built.asks_for("sudo make install");
    built.with("modinfo -F vermagic ./rust_binder.ko", "7.2.1 SMP").asks_for("make");
    installed().without("rustc --version").asks_for("sudo modprobe rust_binder");
    assert_eq!(loaded().without(METADATA).next(), None);
}

#[test]
fn a_kernel_that_is_old_or_has_no_rust() {
    let backports = "sudo apt install -t trixie-backports linux-{image,headers}-amd64 linux-source";
    let old = ready_to_build().with("/proc/sys/kernel/osrelease", "6.12.48+deb13-amd64");
    old.says("kernel", "too old").asks_for(backports);
    let plain = "# CONFIG_RUST is not set\nCONFIG_RUST_IS_AVAILABLE=y";
    ready_to_build().with(CONFIG, plain).says("kernel", "without CONFIG_RUST").asks_for(backports);
    let compressed = ready_to_build().without(CONFIG).with("gzip -dc /proc/config.gz", plain);
    compressed.says("kernel", "without CONFIG_RUST");
}

#[test]
fn missing_headers_and_metadata() {
    let bare = ready_to_build().without(&format!("{HEADERS}/include/generated/utsrelease.h"));
    bare.asks_for("sudo apt install linux-headers-7.3.4");
    bare.running("fedora").asks_for("sudo dnf install kernel-devel-7.3.4");
    let lacking = ready_to_build().without(METADATA);
    lacking.asks_for("sudo apt install linux-source-7.3");
    lacking.with("/usr/src/linux-source-7.3.tar.xz", "").asks_for("make metadata");
    lacking.with(".metadata/_lib_modules_7.3.4_build/rust/libkernel.rmeta", "").asks_for("make");
    let ubuntu = "sudo apt install linux-lib-rust-7.3.4";
    lacking.running("ubuntu").asks_for(ubuntu);
    lacking.running("pop\nID_LIKE=\"ubuntu debian\"").asks_for(ubuntu);
}

#[test]
fn the_wrong_compiler_or_none() {
    let rustup = ready_to_build().with("rustc --version", "rustc 1.99.0 (abc 2026-10-01)");
    rustup.says("compiler", "here is rustc 1.99.0").asks_for("sudo apt install 'rustc=1.85.1*'");
    let both = rustup.with("/usr/bin/rustc --version", RUSTC);
    both.asks_for("export RUSTC=/usr/bin/rustc");
    both.with("$RUSTC", "/usr/bin/rustc").asks_for("make");
    ready_to_build().without("rustc --version").says("compiler", "no rustc");
    ready_to_build().without("bindgen --version").asks_for("sudo apt install bindgen");
}

#[test]
fn another_driver_works_and_the_way_to_ours_is_shown() {
    let other = installed().with("/proc/filesystems", "nodev\tbinder").with("/dev/binder", "666");
    let with = |option| other.with(CONFIG, &format!("CONFIG_RUST=y\n{option}=y"));
    with("CONFIG_ANDROID_BINDER_IPC").says("driver", "initcall_blacklist=binder_init");
    with("CONFIG_ANDROID_BINDER_IPC_RUST").says("driver", "initcall_blacklist=__rust_binder_init");
    other.without(CONFIG).with("/sys/module/rust_binder", "").says("driver", "built-in Rust");
    other.with("/sys/module/binder_linux/initstate", "").says("driver", "binder_linux");
    assert_eq!(other.says("module", "For rust_binder").next(), None);
    other
        .with("/sys/module/rust_binder_module/initstate", "")
        .says("driver", "rust_binder_module is loaded");
}

#[test]
fn secure_boot_wants_a_signature_by_an_enrolled_key() {
    let signer = format!("modinfo -F signer {MODULE}");
    let locked = installed().with("/sys/kernel/security/lockdown", "none [integrity]");
    assert!(locked
        .with(&signer, "")
        .says("secure boot", "not signed")
        .next()
        .unwrap()
        .contains("dpkg-reconfigure"));
    let signed = locked.with(&signer, "DKMS module signing key").with("/var/lib/dkms/mok.pub", "");
    let keys = |keys| signed.with("mokutil --list-enrolled", keys);
    keys("CN=Debian Secure Boot CA").asks_for("sudo mokutil --import /var/lib/dkms/mok.pub");
    keys("CN=DKMS module signing key").asks_for("sudo modprobe rust_binder");
    let open = installed().with("/sys/kernel/security/lockdown", "[none] integrity");
    open.with(&signer, "").asks_for("sudo modprobe rust_binder");
}

#[test]
fn selinux_wants_its_hooks_or_consent() {
    let active = installed().with("/sys/fs/selinux/enforce", "1");
    let option = "options rust_binder allow_without_lsm_hooks=1";
    assert!(active.next().unwrap().contains(option));
    assert!(active
        .with("/etc/modprobe.d/a.conf", &format!("# {option}"))
        .next()
        .unwrap()
        .contains(option));
    active.with("/etc/modprobe.d/a.conf", option).asks_for("sudo modprobe rust_binder");
    let exports = "0x0\tsecurity_binder_transaction\tvmlinux";
    active
        .with(&format!("{HEADERS}/Module.symvers"), exports)
        .asks_for("sudo modprobe rust_binder");
}

#[test]
fn devices_that_are_forbidden_false_or_stopped() {
    loaded().with("/dev/hwbinder", "forbidden").asks_for("sudo chmod 666 /dev/hwbinder");
    loaded().with("/dev/a;binder", "forbidden").asks_for("sudo chmod 666 '/dev/a;binder'");
    loaded()
        .with("/dev/binder", "file")
        .says("devices", "does not answer")
        .asks_for("ls -lL /dev/binder");
    assert_eq!(loaded().with("/dev/binder", "600").says("permissions", "Not every").next(), None);
    let parameter = "/sys/module/rust_binder/parameters/stop_on_user_error";
    let stopped = loaded().with("/dev/binder", "hangs").with(parameter, "2");
    stopped.asks_for(&format!("echo 0 | sudo tee {parameter}"));
    let mounted = loaded().without("/dev/binder").with("/proc/self/mounts", "b /box binder rw 0 0");
    mounted
        .with("/box/one", "666")
        .with("/box/features", "file")
        .says("devices", "/box/one answers");
}

#[test]
fn waydroids_saved_names_must_exist() {
    let saved =
        loaded().with("/var/lib/waydroid/waydroid.cfg", "[waydroid]\nbinder = anbox-binder");
    let reload = "sudo modprobe -r rust_binder && sudo modprobe rust_binder devices=anbox-binder";
    saved.says("Waydroid", "/dev/anbox-binder").asks_for(reload);
    assert_eq!(saved.with("/dev/anbox-binder", "666").next(), None);
}

#[test]
fn bindgen_is_the_kernels_version_and_never_the_newest() {
    let missing = ready_to_build().running("other").without("bindgen --version");
    missing.asks_for("cargo install --locked bindgen-cli@0.71.1");
    let config = "CONFIG_RUST=y\nCONFIG_BINDGEN_VERSION_TEXT=\"bindgen 0.72.1\"";
    let kernels = "cargo install --locked bindgen-cli@0.72.1";
    let missing = missing.with(CONFIG, config);
    missing.asks_for(kernels);
    let newer = missing.with("bindgen --version", "bindgen 0.73.2");
    newer.says("tools", "here is bindgen 0.73.2").asks_for("make");
    assert_eq!(newer.offers("tools"), [kernels]);
    assert!(missing.with("bindgen --version", "bindgen 0.72.1").offers("tools").is_empty());
}

#[test]
fn from_linux_7_4_the_built_in_driver_has_another_initcall() {
    let built_in = Fake::default()
        .with("/proc/sys/kernel/osrelease", "7.4.1-arch1-1")
        .with("/proc/filesystems", "nodev\tbinder");
    let advice = "built-in Rust driver is running. To use rust_binder in its place, boot with \
                  initcall_blacklist=__binder_init.";
    built_in.says("driver", advice);
    let config = "CONFIG_ANDROID_BINDER_IPC_RUST=y";
    built_in.with("/boot/config-7.4.1-arch1-1", config).says("driver", advice);
}

#[test]
fn the_running_version_is_shown_and_compared_with_the_installed_one() {
    let modinfo = format!("modinfo -F version {MODULE}");
    let current = loaded().with("/sys/module/rust_binder/version", "0.3.0").with(&modinfo, "0.3.0");
    assert!(current.says("driver", "rust_binder 0.3.0 is loaded").offers("upgrade").is_empty());
    let outdated = current.with(&modinfo, "0.4.0");
    assert_eq!(outdated.says("upgrade", "0.4.0 is installed, and 0.3.0 is still").next(), None);
    loaded().with(&modinfo, "0.3.0").says("upgrade", "an older one is still running");
}

#[test]
fn a_binderfs_in_another_mount_namespace_is_named_once() {
    let own = "30 1 0:40 / /dev/binderfs rw shared:7 - binder binder rw\n\
               31 1 0:4 mnt:[4026532] /run/kept rw - nsfs nsfs rw";
    let propagated = "50 49 0:40 / /dev/binderfs rw master:7 - binder binder rw";
    let private =
        "60 59 0:40 / /dev/binderfs rw - binder binder rw\n61 59 0:5 / /a rw - tmpfs b rw";
    let host = loaded()
        .with("/proc/self/mountinfo", own)
        .with_process(1, "init", &[("mountinfo", own)])
        .with_process(9, "service", &[("mountinfo", propagated)]);
    assert!(host.offers("unloading").is_empty());

    let busy = host
        .with_process(100, "child", &[("mountinfo", private)])
        .with_process(20, "box", &[("mountinfo", private)])
        .with("/run/kept", "70 69 0:41 / /a\\040b rw - binder binder rw");
    let commands = ["sudo umount -N 20 /dev/binderfs", "sudo umount -N /run/kept '/a b'"];
    assert_eq!(busy.says("unloading", "namespace of box (20)").offers("unloading"), commands);
    assert_eq!(busy.next(), None);

    let crowded = (200..208).fold(host, |host, pid| {
        let mount = format!("{pid} 1 0:{pid} / /dev/binderfs rw - binder binder rw");
        host.with_process(pid, "init", &[("mountinfo", &mount)])
    });
    assert_eq!(crowded.says("unloading", "8 binderfs mounts in all").offers("unloading").len(), 5);
}

#[test]
fn a_process_that_cannot_inherit_a_negative_nice_value_is_named() {
    let advice = |limit: &str, capabilities: &str, uid_map: &str| {
        let limits = format!("Max nice priority         {limit}      {limit}");
        let status = format!("Name:\tserver\nCapEff:\t{capabilities}");
        loaded()
            .with("/proc/self/mounts", "debugfs /d debugfs rw 0 0")
            .with("/d/binder/proc/7", "")
            .with_process(7, "server", &[("limits", &limits), ("status", &status)])
            .with("/proc/7/uid_map", uid_map)
            .offers("priority")
    };
    let (initial, container) = ("   0   0 4294967295", "   0 100000 65536");
    assert_eq!(advice("0", "0", initial), ["sudo prlimit --pid 7 --nice=40"]);
    assert_eq!(advice("20", "800000", container), ["sudo prlimit --pid 7 --nice=40"]);
    assert!(advice("0", "800000", initial).is_empty());
    assert!(advice("40", "0", initial).is_empty());
    assert!(advice("unlimited", "0", initial).is_empty());
}
