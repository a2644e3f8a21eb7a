// SPDX-License-Identifier: GPL-2.0

//! The security modules' binder hooks, where the kernel exports them, and security contexts.

pub(crate) use kernel::{cred::Credential, security::SecurityCtx};

use super::{bindings, prelude::*};

#[cfg(HAVE_LSM_HOOKS)]
pub(crate) use kernel::security::{
    binder_set_context_mgr, binder_transaction, binder_transfer_binder, binder_transfer_file,
};
#[cfg(not(HAVE_LSM_HOOKS))]
pub(crate) use unchecked::*;

#[cfg(not(HAVE_LSM_HOOKS))]
mod unchecked {
    use kernel::{cred::Credential, error::Result, fs::File};

    pub(crate) fn binder_set_context_mgr(_: &Credential) -> Result {
        Ok(())
    }

    pub(crate) fn binder_transaction(_: &Credential, _: &Credential) -> Result {
        Ok(())
    }

    pub(crate) fn binder_transfer_binder(_: &Credential, _: &Credential) -> Result {
        Ok(())
    }

    pub(crate) fn binder_transfer_file(_: &Credential, _: &Credential, _: &File) -> Result {
        Ok(())
    }
}

/// Tells whether SELinux, the only module that has binder rules, is active but cannot be asked.
pub(crate) fn would_bypass_selinux() -> bool {
    // SAFETY: There is no precondition.
    !cfg!(HAVE_LSM_HOOKS) && unsafe { bindings::rb_shim_selinux_is_active() }
}

/// Returns the security context of these credentials, unless no active module gives them one.
pub(crate) fn secctx_of(credentials: &Credential) -> Result<Option<SecurityCtx>> {
    // The id stays 0 if no module has the hook. AppArmor has not, yet fails to translate a 0.
    match credentials.get_secid() {
        0 => Ok(None),
        id => match SecurityCtx::from_secid(id) {
            Err(error) if error.to_errno() == -(bindings::EOPNOTSUPP as c_int) => Ok(None),
            secctx => secctx.map(Some),
        },
    }
}
