// SPDX-License-Identifier: GPL-2.0

//! Whether the module can be built for the running kernel.

use super::{
    machine::{
        quote, series,
        Distribution::{Arch, Debian, Fedora, Ubuntu},
        Machine, Settings,
    },
    Finding,
};

const OLDEST: (u32, u32) = (6, 18);

const BINDGEN_VERSION: &str = "CONFIG_BINDGEN_VERSION_TEXT";

/// The version that the lab builds with, for a kernel that does not say which one it was built with.
const TESTED_BINDGEN: &str = "0.71.1";

pub fn check(machine: &impl Machine) -> Vec<Finding> {
    let config = machine.config();
    let kernel = kernel(machine, config.as_ref());
    if kernel.is_problem() {
        return vec![kernel];
    }
    let config = config.unwrap_or_default();
    let tools = missing_tool(machine, &config).or_else(|| other_bindgen(machine, &config));
    [kernel, metadata(machine)].into_iter().chain(compiler(machine, &config)).chain(tools).collect()
}

fn kernel(machine: &impl Machine, config: Option<&Settings>) -> Finding {
    let release = machine.release();
    let flaw = match config {
        _ if series(&release) < OLDEST && !release.contains("android16") => "is too old",
        Some(config) if !config.is_built_in("CONFIG_RUST") => "was built without CONFIG_RUST",
        Some(_) => return Finding::ok("kernel", format!("Linux {release} has CONFIG_RUST.")),
        None => {
            let text =
                format!("Whether Linux {release} has CONFIG_RUST is unknown without its headers.");
            return Finding::note("kernel", text);
        }
    };
    let command = match machine.distribution() {
        Some(Debian) => {
            let release = Settings(machine.read("/etc/os-release").unwrap_or_default());
            let suite = release.get("VERSION_CODENAME").unwrap_or("stable");
            let arch = machine.output("dpkg", &["--print-architecture"]).unwrap_or("amd64".into());
            format!(
                "sudo apt install -t {suite}-backports linux-{{image,headers}}-{arch} linux-source"
            )
        }
        Some(Ubuntu) => "sudo apt install linux-generic-hwe-$(lsb_release -rs)".into(),
        Some(Fedora) => "sudo dnf upgrade kernel".into(),
        Some(Arch) => "sudo pacman -Syu linux linux-headers".into(),
        None => "grep CONFIG_RUST=y /boot/config-*".into(),
    };
    let (major, minor) = OLDEST;
    let text =
        format!("Linux {release} {flaw}. Boot {major}.{minor} or newer, with CONFIG_RUST=y.");
    Finding::problem("kernel", text, command)
}

fn metadata(machine: &impl Machine) -> Finding {
    let (release, headers) = (machine.release(), machine.headers());
    if !machine.exists(&format!("{headers}/include/generated/utsrelease.h")) {
        let command = match machine.distribution() {
            Some(Debian | Ubuntu) => format!("sudo apt install linux-headers-{release}"),
            Some(Fedora) => format!("sudo dnf install kernel-devel-{release}"),
            Some(Arch) => {
                let package = machine.read(&format!("/lib/modules/{release}/pkgbase"));
                format!("sudo pacman -S {}-headers", package.as_deref().unwrap_or("linux"))
            }
            None => "export KDIR=/path/to/the/kernels/build/folder".into(),
        };
        return Finding::problem(
            "headers",
            format!("There are no kernel headers in {headers}."),
            command,
        );
    }
    // `make metadata` names its folder after the headers' real path.
    let real = machine.output("realpath", &[&headers]).unwrap_or(headers.clone());
    let folders = [headers, format!(".metadata/{}", real.replace('/', "_"))];
    if let Some(folder) =
        folders.iter().find(|it| machine.exists(&format!("{it}/rust/libkernel.rmeta")))
    {
        return Finding::ok("metadata", format!("The Rust metadata is in {folder}."));
    }
    let (major, minor) = series(&release);
    let command = match machine.distribution() {
        Some(Ubuntu) => format!("sudo apt install linux-lib-rust-{release}"),
        Some(Debian)
            if machine.exists(&format!("/usr/src/linux-source-{major}.{minor}.tar.xz")) =>
        {
            "make metadata".into()
        }
        Some(Debian) => format!("sudo apt install linux-source-{major}.{minor}"),
        _ => "make metadata KSRC=/path/to/the/kernels/source".into(),
    };
    Finding::problem("metadata", "The kernel's headers lack the Rust metadata.", command)
}

/// Rust has no stable ABI, so it must be the very compiler that built the kernel.
fn compiler(machine: &impl Machine, config: &Settings) -> Option<Finding> {
    let wanted = config.get("CONFIG_RUSTC_VERSION_TEXT")?;
    let version_of = |rustc: &str| machine.output(rustc, &["--version"]);
    let found = version_of(&machine.variable("RUSTC").unwrap_or("rustc".into()));
    if found.as_deref() == Some(wanted) {
        return Some(Finding::ok("compiler", format!("{wanted} built the kernel too.")));
    }
    let version = wanted.split(' ').nth(1).unwrap_or_default();
    let (major, minor) = series(version);
    let others = ["/usr/bin/rustc".into(), format!("/usr/bin/rustc-{major}.{minor}")];
    let other = others.iter().find(|rustc| version_of(rustc).as_deref() == Some(wanted));
    // A distribution adds a remark of its own to the version.
    let is_packaged = wanted.matches('(').count() > 1;
    let command = match (other, machine.distribution().filter(|_| is_packaged)) {
        (Some(rustc), _) => format!("export RUSTC={}", quote(rustc)),
        (_, Some(Debian)) => format!("sudo apt install 'rustc={version}*'"),
        (_, Some(Ubuntu)) => format!("sudo apt install rustc-{major}.{minor}"),
        (_, Some(Fedora)) => format!("sudo dnf install rust-{version}"),
        (_, Some(Arch)) => "sudo pacman -Syu rust".into(),
        (_, None) => format!("rustup default {version}"),
    };
    let found = found.map_or("there is no rustc here".into(), |found| format!("here is {found}"));
    Some(Finding::problem(
        "compiler",
        format!("The kernel was built by {wanted}, but {found}."),
        command,
    ))
}

/// What the tool that the build would run says of its version.
fn version_text(machine: &impl Machine, tool: &str) -> Option<String> {
    let program = machine.variable(&tool.to_uppercase()).unwrap_or(tool.into());
    machine.output(&program, &["--version"])
}

/// The newest bindgen may lay the kernel's structures out wrongly, so this names the kernel's own.
fn install_bindgen(config: &Settings) -> String {
    let version = config.get(BINDGEN_VERSION).and_then(|text| text.split(' ').nth(1));
    format!("cargo install --locked bindgen-cli@{}", quote(version.unwrap_or(TESTED_BINDGEN)))
}

fn other_bindgen(machine: &impl Machine, config: &Settings) -> Option<Finding> {
    let (wanted, found) = (config.get(BINDGEN_VERSION)?, version_text(machine, "bindgen")?);
    (found != wanted).then(|| {
        let text = format!(
            "The kernel was built with {wanted}, and here is {found}. If the build stops at the \
             layout of a structure, use the kernel's."
        );
        Finding::note("tools", text).run(install_bindgen(config))
    })
}

fn missing_tool(machine: &impl Machine, config: &Settings) -> Option<Finding> {
    let tool =
        ["make", "bindgen"].into_iter().find(|tool| version_text(machine, tool).is_none())?;
    let command = match (machine.distribution(), tool) {
        (Some(Debian | Ubuntu), _) => format!("sudo apt install {tool}"),
        (Some(Fedora), "bindgen") => "sudo dnf install bindgen-cli".into(),
        (Some(Fedora), _) => format!("sudo dnf install {tool}"),
        (Some(Arch), "bindgen") => "sudo pacman -S rust-bindgen".into(),
        (Some(Arch), _) => format!("sudo pacman -S {tool}"),
        (None, "bindgen") => install_bindgen(config),
        (None, _) => format!("command -v {tool}"),
    };
    Some(Finding::problem(
        "tools",
        format!("The build needs {tool}, which is not installed."),
        command,
    ))
}
