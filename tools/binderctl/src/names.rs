// SPDX-License-Identifier: GPL-2.0

//! The names of what is called: services, interfaces and methods.

pub mod aidl;
mod client;
pub mod parcel;
mod reserved;
pub mod servicemanager;

use std::fmt;

use serde_json::{json, Value};

use crate::name::Name;

/// What a call asks for. A name is empty if it is unknown.
#[derive(Clone, Default)]
pub struct Method {
    /// `failed_transaction_log` has no codes.
    pub code: Option<u32>,
    /// The name that the node is registered under.
    pub service: Name,
    pub interface: Name,
    pub name: Name,
}

impl Method {
    pub fn of(code: u32) -> Self {
        let name = reserved::name_of(code).unwrap_or_default().into();
        Self { code: Some(code), name, ..Self::default() }
    }

    /// Whether every node answers it, whatever its interface.
    pub fn is_reserved(&self) -> bool {
        self.code.and_then(reserved::name_of).is_some()
    }

    /// Returns the best name that there is, for a cell of a table.
    pub fn label(&self) -> String {
        let code = self.code.unwrap_or_default();
        match (self.interface.is_empty() || self.is_reserved(), self.name.is_empty()) {
            (true, true) => format!("code {code}"),
            (true, false) => self.name.to_string(),
            (false, true) => format!("{} code {code}", self.interface),
            (false, false) => format!("{}.{}", self.interface, self.name),
        }
    }

    pub fn json(&self) -> Value {
        json!({
            "code": self.code, "service": self.service.json_if_known(),
            "interface": self.interface.json_if_known(), "method": self.name.json_if_known(),
        })
    }
}

/// Writes `code 3 (android.os.IPowerManager.reboot, service power)`, or `DUMP (service power)`.
impl fmt::Display for Method {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.code {
            _ if self.is_reserved() => write!(f, "{}", self.name)?,
            Some(code) => write!(f, "code {code}")?,
            None => f.write_str("an unknown code")?,
        }
        let interface = match self.name.is_empty() {
            _ if self.interface.is_empty() || self.is_reserved() => None,
            true => Some(self.interface.to_string()),
            false => Some(self.label()),
        };
        let service = (!self.service.is_empty()).then(|| format!("service {}", self.service));
        match Vec::from_iter(interface.into_iter().chain(service)).join(", ") {
            names if names.is_empty() => Ok(()),
            names => write!(f, " ({names})"),
        }
    }
}

/// Android has three binder domains, each with a device and a context manager of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum Domain {
    Framework,
    Hidl,
    Vendor,
}

impl Domain {
    /// Other names keep the prefix, as `anbox-vndbinder` and `hwpuddlejumper` do.
    pub fn of(context: &Name) -> Self {
        let has = |prefix| context.as_str().split(['-', '_']).any(|word| word.starts_with(prefix));
        match (has("hw"), has("vnd")) {
            (true, _) => Self::Hidl,
            (_, true) => Self::Vendor,
            _ => Self::Framework,
        }
    }

    pub fn device(self) -> &'static str {
        match self {
            Self::Framework => "binder",
            Self::Hidl => "hwbinder",
            Self::Vendor => "vndbinder",
        }
    }

    pub fn manager(self) -> &'static str {
        match self {
            Self::Framework => "servicemanager",
            Self::Hidl => "hwservicemanager",
            Self::Vendor => "vndservicemanager",
        }
    }
}
