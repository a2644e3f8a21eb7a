// SPDX-License-Identifier: GPL-2.0

//! Asks the servicemanager of Android 11 or later for its services.

use std::{
    io::{self, ErrorKind},
    path::Path,
    time::Instant,
};

use super::{
    client::{Client, Reply, CALL_TIMEOUT},
    parcel::{string16, word, HEADERS},
};
use crate::name::Name;

const INTERFACE: &str = "android.os.IServiceManager";
const GET_SERVICE: u32 = 1;
/// The code of `listServices` up to Android 14, in 15, and in 16. In the other versions each is a
/// method that wants a name, and refuses the call.
const LIST_SERVICES: [u32; 3] = [4, 5, 6];
const DUMP_FLAG_PRIORITY_ALL: u32 = 15;
const INTERFACE_TRANSACTION: u32 = u32::from_be_bytes(*b"_NTF");

/// All the calls to one manager may take this many times as long as one may.
const CALL_TIMEOUTS_IN_ALL: u32 = 5;

pub struct ServiceManager {
    client: Client,
    header: &'static [u8; 4],
    deadline: Instant,
}

impl ServiceManager {
    pub fn open(link: &Path, context: &Name, is_vendors: bool) -> io::Result<Self> {
        Ok(Self {
            client: Client::open(link, context)?,
            header: HEADERS[usize::from(is_vendors)],
            deadline: Instant::now() + CALL_TIMEOUT * CALL_TIMEOUTS_IN_ALL,
        })
    }

    /// Returns each service with a handle to it, which is valid while `self` lives.
    pub fn services(&self) -> io::Result<Vec<(Name, u32)>> {
        let mut services = Vec::new();
        for name in self.list()? {
            let reply = self.ask(GET_SERVICE, &encode(&name))?;
            services.extend(
                reply.and_then(|reply| reply.handle).map(|handle| (name.as_str().into(), handle)),
            );
        }
        Ok(services)
    }

    /// Asks a service itself for the name of its interface.
    pub fn interface_of(&self, handle: u32) -> Option<Name> {
        let reply = self.call(handle, INTERFACE_TRANSACTION, &[]).ok()??;
        string16(&reply.data, false).map(|name| name.as_str().into())
    }

    fn list(&self) -> io::Result<Vec<String>> {
        for code in LIST_SERVICES {
            let reply = self.ask(code, &DUMP_FLAG_PRIORITY_ALL.to_le_bytes())?;
            if let Some(names) = reply.and_then(|reply| decode_list(&reply.data)) {
                return Ok(names);
            }
        }
        Err(io::Error::other("it does not list them"))
    }

    fn ask(&self, code: u32, arguments: &[u8]) -> io::Result<Option<Reply>> {
        // There is no StrictMode policy, and no uid to charge the work to.
        let words = [0, u32::MAX, u32::from_be_bytes(*self.header)].map(u32::to_le_bytes);
        self.call(0, code, &[words.as_flattened(), &encode(INTERFACE), arguments].concat())
    }

    fn call(&self, handle: u32, code: u32, data: &[u8]) -> io::Result<Option<Reply>> {
        if Instant::now() > self.deadline {
            return Err(ErrorKind::TimedOut.into());
        }
        self.client.call(handle, code, data)
    }
}

fn encode(text: &str) -> Vec<u8> {
    let mut data = Vec::from((text.encode_utf16().count() as u32).to_le_bytes());
    data.extend(text.encode_utf16().chain([0]).flat_map(u16::to_le_bytes));
    data.resize(data.len().next_multiple_of(4), 0);
    data
}

/// Reads a status of 0, a count, and that many strings.
fn decode_list(data: &[u8]) -> Option<Vec<String>> {
    let (count, mut at) = (word(data, 4).filter(|_| word(data, 0) == Some(0))?, 8);
    let next = |_| {
        let name = string16(data.get(at..)?, false)?;
        at += encode(&name).len();
        Some(name)
    };
    (0..count).map(next).collect()
}
