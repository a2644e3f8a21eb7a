// SPDX-License-Identifier: GPL-2.0

//! Which driver is running, and what would keep the module from loading.

use super::{
    machine::{
        quote, series,
        Distribution::{Debian, Fedora, Ubuntu},
        Machine,
    },
    Finding,
};

/// The second is for kernels that have upstream's Rust driver built in, which keeps the first.
const NAMES: [&str; 2] = ["rust_binder", "rust_binder_module"];

/// The option that builds each in, and the function that starts it.
const BUILT_IN: [(&str, &str, &str); 2] = [
    ("Rust", "CONFIG_ANDROID_BINDER_IPC_RUST", "__rust_binder_init"),
    ("C", "CONFIG_ANDROID_BINDER_IPC", "binder_init"),
];

/// From this series on, the Rust driver is the only one, and its module is named `binder`.
const ONLY_RUST_SINCE: (u32, u32) = (7, 4);

const SECURE_BOOT: &str =
    "/sys/firmware/efi/efivars/SecureBoot-8be4df61-93ca-11d2-aa0d-00e098032b8c";
const DKMS_KEYS: [&str; 2] = ["/var/lib/dkms/mok.pub", "/var/lib/shim-signed/mok/MOK.der"];

#[derive(Clone, Copy, PartialEq)]
pub enum Driver {
    Ours(&'static str),
    CModule,
    BuiltIn,
}

impl Driver {
    pub fn of(machine: &impl Machine) -> Option<Self> {
        // Only a loadable module has this file.
        let is_loaded = |name: &&str| machine.exists(&format!("/sys/module/{name}/initstate"));
        let lists_binder = |file| {
            machine.read(file).is_some_and(|list| list.lines().any(|line| line.ends_with("binder")))
        };
        match NAMES.into_iter().find(is_loaded) {
            Some(name) => Some(Self::Ours(name)),
            None if is_loaded(&"binder_linux") => Some(Self::CModule),
            None => ["/proc/filesystems", "/proc/misc"]
                .into_iter()
                .any(lists_binder)
                .then_some(Self::BuiltIn),
        }
    }

    pub fn describe(self, machine: &impl Machine) -> Finding {
        match self {
            Self::Ours(name) => {
                let version = machine.read(&format!("/sys/module/{name}/version"));
                let name = version.map_or(name.into(), |version| format!("{name} {version}"));
                Finding::ok("driver", format!("{name} is loaded, on Linux {}.", machine.release()))
            }
            Self::CModule => Finding::note("driver", "The C driver is loaded, as binder_linux.")
                .run("sudo rmmod binder_linux    # to make way for rust_binder"),
            Self::BuiltIn => built_in(machine),
        }
    }
}

fn built_in(machine: &impl Machine) -> Finding {
    let config = machine.config().unwrap_or_default();
    let is_it = |&(language, option, _): &(&str, &str, &str)| match config.0.is_empty() {
        false => config.is_built_in(option),
        true => (language == "Rust") == machine.exists("/sys/module/rust_binder"),
    };
    let (language, function) = if series(&machine.release()) >= ONLY_RUST_SINCE {
        ("Rust", "__binder_init")
    } else {
        let (language, _, function) = BUILT_IN.into_iter().find(is_it).unwrap_or(BUILT_IN[1]);
        (language, function)
    };
    let argument = format!("initcall_blacklist={function}");
    let text = format!(
        "The kernel's built-in {language} driver is running. To use rust_binder in its place, boot \
         with {argument}."
    );
    let finding = Finding::note("driver", text);
    match machine.distribution() {
        Some(Fedora) => finding.run(format!("sudo grubby --update-kernel=ALL --args={argument}")),
        Some(Debian | Ubuntu) => finding.run("sudoedit /etc/default/grub && sudo update-grub"),
        _ => finding,
    }
}

/// The module's file, for the running kernel.
pub struct Module {
    path: String,
    is_installed: bool,
}

impl Module {
    pub fn find(machine: &impl Machine) -> Option<Self> {
        let release = machine.release();
        let folder = format!("/lib/modules/{release}");
        let index = machine.read(&format!("{folder}/modules.dep")).unwrap_or_default();
        let is_ours = |path: &&str| NAMES.iter().any(|name| path.contains(&format!("/{name}.ko")));
        if let Some(path) = index.lines().filter_map(|line| line.split(':').next()).find(is_ours) {
            return Some(Self { path: format!("{folder}/{path}"), is_installed: true });
        }
        let is_for_this_kernel = |path: &String| {
            let magic = || machine.output("modinfo", &["-F", "vermagic", path]);
            machine.exists(path)
                && magic().is_none_or(|magic| magic.split(' ').next() == Some(&release))
        };
        let path = NAMES.map(|name| format!("./{name}.ko")).into_iter().find(is_for_this_kernel)?;
        Some(Self { path, is_installed: false })
    }

    /// The version that `modprobe` would load.
    pub fn installed_version(&self, machine: &impl Machine) -> Option<String> {
        let version = machine.output("modinfo", &["-F", "version", &self.path]);
        version.filter(|version| self.is_installed && !version.is_empty())
    }
}

pub fn check(machine: &impl Machine, module: Option<&Module>) -> Vec<Finding> {
    let mut findings: Vec<_> =
        secure_boot(machine, module).into_iter().chain(selinux(machine)).collect();
    let (text, command) = match module {
        None => ("The module is not built. Build it in the driver's source folder.", "make"),
        Some(Module { is_installed: false, .. }) => {
            ("The module is built, and not installed.", "sudo make install")
        }
        Some(_) => (
            "The module is installed, and not loaded. If it is refused, dmesg says why.",
            "sudo modprobe rust_binder",
        ),
    };
    // Without a file there is nothing to sign or to refuse, so the build comes first.
    let place = if module.is_some() { findings.len() } else { 0 };
    findings.insert(place, Finding::problem("module", text, command));
    findings
}

fn secure_boot(machine: &impl Machine, module: Option<&Module>) -> Option<Finding> {
    const CHECK: &str = "secure boot";
    let says = |file, test: fn(&str) -> bool| machine.read(file).is_some_and(|text| test(&text));
    let is_enforced = says("/sys/module/module/parameters/sig_enforce", |value| value == "Y")
        || says("/sys/kernel/security/lockdown", |modes| !modes.contains("[none]"))
        || (says(SECURE_BOOT, |variable| variable.ends_with('\x01'))
            && !machine.exists("/sys/kernel/security/lockdown"));
    if !is_enforced {
        return None;
    }
    let signer =
        module.and_then(|module| machine.output("modinfo", &["-F", "signer", &module.path]));
    let key = DKMS_KEYS.into_iter().find(|key| machine.exists(key));
    let unsigned = "The kernel loads only signed modules, and this one is not signed.";
    Some(match (module, signer.as_deref(), key) {
        (Some(module), Some(""), _) if module.path.contains("/dkms/") => Finding::problem(
            CHECK,
            unsigned,
            "sudo apt install openssl && sudo dpkg-reconfigure rust-binder-dkms",
        ),
        (Some(module), Some(""), _) => {
            let tool = quote(&format!("{}/scripts/sign-file", machine.headers()));
            let text = format!("{unsigned} Sign it with a key that you have enrolled.");
            Finding::problem(
                CHECK,
                text,
                format!("sudo {tool} sha256 MOK.key MOK.der {}", quote(&module.path)),
            )
        }
        (_, Some(signer), Some(key)) if is_enrolled(machine, signer) == Some(false) => {
            let text = format!("The module is signed by \"{signer}\", which is not enrolled. Enrol it, and reboot.");
            Finding::problem(CHECK, text, format!("sudo mokutil --import {key}"))
        }
        (_, Some(signer), _) if is_enrolled(machine, signer) == Some(true) => {
            Finding::ok(CHECK, format!("The module is signed by \"{signer}\", which is enrolled."))
        }
        _ => Finding::note(
            CHECK,
            "The kernel loads only modules that are signed with an enrolled key.",
        )
        .run("mokutil --list-enrolled"),
    })
}

/// Nothing without `mokutil`.
fn is_enrolled(machine: &impl Machine, signer: &str) -> Option<bool> {
    machine.output("mokutil", &["--list-enrolled"]).map(|keys| keys.contains(signer))
}

fn selinux(machine: &impl Machine) -> Option<Finding> {
    let modules = machine.read("/sys/kernel/security/lsm").unwrap_or_default();
    if !machine.exists("/sys/fs/selinux/enforce")
        && !modules.split(',').any(|name| name == "selinux")
    {
        return None;
    }
    let exports = machine.read(&format!("{}/Module.symvers", machine.headers()));
    let symbols = || machine.read("/proc/kallsyms").unwrap_or_default();
    if exports.map_or_else(
        || symbols().contains("__ksymtab_security_binder_transaction"),
        |exports| exports.contains("\tsecurity_binder_transaction\t"),
    ) {
        return Some(Finding::ok("SELinux", "The kernel exports its binder hooks."));
    }
    let files = machine.list("/etc/modprobe.d").into_iter().chain(["/proc/cmdline".into()]);
    let allows = |line: &str| {
        !line.trim_start().starts_with('#') && line.contains("allow_without_lsm_hooks=1")
    };
    if files.filter_map(|file| machine.read(&file)).any(|text| text.lines().any(allows)) {
        return Some(unenforced());
    }
    Some(Finding::problem(
        "SELinux",
        "It is active, and the kernel does not export its binder hooks. The module loads only if \
         you accept that the policy's binder rules are not enforced.",
        "echo options rust_binder allow_without_lsm_hooks=1 | sudo tee -a /etc/modprobe.d/binder.conf",
    ))
}

fn unenforced() -> Finding {
    Finding::note(
        "SELinux",
        "allow_without_lsm_hooks is set, so its binder rules may not be enforced.",
    )
}

/// Those of the loaded module that a user may have forgotten.
pub fn parameters(machine: &impl Machine, module: &str) -> Vec<Finding> {
    let path = |name| format!("/sys/module/{module}/parameters/{name}");
    let value = |name| machine.read(&path(name)).unwrap_or_default();
    let is_stopped = value("stop_on_user_error").parse().is_ok_and(|value: u32| value >= 2);
    let stopped = is_stopped.then(|| {
        let text = "stop_on_user_error has stopped every binder call. dmesg names the error.";
        Finding::problem(
            "stopped",
            text,
            format!("echo 0 | sudo tee {}", path("stop_on_user_error")),
        )
    });
    let is_unchecked = matches!(value("allow_without_lsm_hooks").as_str(), "Y" | "1");
    stopped.into_iter().chain(is_unchecked.then(unenforced)).collect()
}
