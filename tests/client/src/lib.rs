// SPDX-License-Identifier: GPL-2.0

//! A binder client for tests: raw ioctls, and no code shared with the driver.
//!
//! [`Port`] has the driver's operations. A [`Device`] runs them in the calling thread. A [`Thread`]
//! runs them in another [`Process`], one step at a time, so a scenario reads from top to bottom:
//!
//! ```no_run
//! use binder_client::{Command::*, Context, Message, Port, Return::*};
//!
//! let context = Context::new();
//! let (server, client) = (context.process(), context.process());
//! server.set_context_manager().unwrap();
//! client.write(&[Call(0, &Message::new().bytes(b"ping"))]);
//! let [Transaction(call)] = server.read()[..] else { panic!() };
//! assert_eq!(server.payload(&call).data, b"ping");
//! ```
//!
//! [`Device::write_read`], [`Commands`] and [`Returns`] never allocate, for benchmarks.

pub mod abi;
mod command;
mod context;
pub mod counts;
mod device;
mod message;
pub mod os;
mod port;
pub mod process;
mod returns;
pub mod runner;

pub use command::{Command, Commands};
pub use context::{Binderfs, Context};
pub use device::{Binder, Device, Mapping, MAPPING_SIZE};
pub use message::{Message, Object, Parent, Payload};
pub use os::{Child, Errno, Result};
pub use port::{Exchange, Heap, Memory, Port};
pub use process::{Options, Pending, Process, Thread};
pub use returns::{Return, Returns};
