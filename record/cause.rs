// SPDX-License-Identifier: GPL-2.0

//! The values of `cause` in `failures`, by which `devices` also counts.

use core::fmt;

macro_rules! causes {
    ($($variant:ident = $name:literal,)*) => {
        #[derive(Clone, Copy)]
        pub(crate) enum Cause {
            $($variant,)*
        }

        impl Cause {
            /// Has the name of each cause at that one's number.
            pub(super) const NAMES: &'static [&'static str] = &[$($name,)*];
        }
    };
}

causes! {
    TooLarge = "too-large",
    MappingFull = "mapping-full",
    OnewayFull = "oneway-full",
    OnewayShare = "oneway-share",
    Frozen = "frozen",
    Dead = "dead",
    Security = "security",
    BadTarget = "bad-target",
    Protocol = "protocol",
    Malformed = "malformed",
    Receiver = "receiver",
    Limit = "limit",
    TimedOut = "timed-out",
    Busy = "busy",
    NoMemory = "no-memory",
}

impl Cause {
    /// Returns whether it is a state of the receiver, and so holds for each of its nodes.
    pub(super) fn is_for_all_nodes(self) -> bool {
        matches!(
            self,
            Self::MappingFull
                | Self::OnewayFull
                | Self::OnewayShare
                | Self::Frozen
                | Self::Dead
                | Self::Busy
        )
    }
}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(Self::NAMES.get(*self as usize).unwrap_or(&""))
    }
}
