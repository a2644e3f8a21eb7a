// SPDX-License-Identifier: GPL-2.0

//! The driver's operations, for whichever thread is to run them.

use crate::{abi::*, Command, Errno, Payload, Result, Return, Returns};
use std::mem::size_of;

/// Room for more than any test expects from one read.
pub(crate) const READ_SIZE: usize = 1024;

/// Memory that the thread which runs an ioctl can address.
pub trait Memory {
    /// Returns the address of a copy of `bytes`, aligned to 8.
    fn place(&mut self, bytes: &[u8]) -> u64;

    /// What is now at an address that `place` returned.
    fn fetch(&self, address: u64, length: usize) -> Vec<u8>;

    fn fetch_value<T: Pod>(&self, address: u64) -> T {
        T::take(&mut &self.fetch(address, size_of::<T>())[..]).expect("enough bytes")
    }
}

/// Memory of the calling process.
#[derive(Default)]
pub struct Heap(Vec<Vec<u64>>);

impl Memory for Heap {
    fn place(&mut self, bytes: &[u8]) -> u64 {
        let mut block = vec![0u64; bytes.len() / 8 + 1];
        let address = block.as_mut_ptr().cast::<u8>();
        // SAFETY: The block is new, and longer than `bytes`.
        unsafe { address.copy_from_nonoverlapping(bytes.as_ptr(), bytes.len()) };
        self.0.push(block);
        address as usize as u64
    }

    fn fetch(&self, address: u64, length: usize) -> Vec<u8> {
        let block = self.0.iter().find(|block| block.as_ptr() as usize as u64 == address);
        let bytes = block.expect("a placed address").iter().flat_map(Pod::as_bytes);
        bytes.take(length).copied().collect()
    }
}

/// All that one `BINDER_WRITE_READ` gave back.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Exchange {
    pub result: Result,
    pub write_consumed: usize,
    pub read_consumed: usize,
    pub returns: Vec<Return>,
}

impl Exchange {
    /// Lays out the ioctl's argument, and returns its address.
    pub fn prepare(memory: &mut impl Memory, commands: &[Command<'_>], read_size: usize) -> u64 {
        let mut bytes = Vec::new();
        for command in commands {
            command.encode(memory, &mut bytes);
        }
        let request = WriteRead {
            write_size: bytes.len() as u64,
            write_buffer: memory.place(&bytes),
            read_size: read_size as u64,
            read_buffer: memory.place(&vec![0xff; read_size]),
            ..WriteRead::default()
        };
        memory.place(request.as_bytes())
    }

    /// Reads the outcome from the argument that [`Exchange::prepare`] laid out.
    pub fn collect(memory: &impl Memory, argument: u64, result: Result) -> Self {
        let request: WriteRead = memory.fetch_value(argument);
        assert!(request.read_consumed <= request.read_size, "{request:?}");
        let read_consumed = request.read_consumed as usize;
        Self {
            result,
            write_consumed: request.write_consumed as usize,
            read_consumed,
            returns: Returns(&memory.fetch(request.read_buffer, read_consumed)).collect(),
        }
    }

    /// What was read, less `BR_NOOP`. `EAGAIN` is no work; any other error panics.
    #[track_caller]
    pub fn work(mut self) -> Vec<Return> {
        assert!(matches!(self.result, Ok(()) | Err(Errno(libc::EAGAIN))), "{self:?}");
        self.returns.retain(|command| *command != Return::Noop);
        self.returns
    }
}

/// A thread and an open binder device.
pub trait Port {
    /// Fresh memory for one ioctl's arguments.
    fn memory(&self) -> impl Memory;

    fn raw_ioctl(&self, request: u32, argument: u64) -> Result;

    /// Reads the process's memory. A bad address kills it.
    fn peek(&self, address: u64, length: usize) -> Vec<u8>;

    /// Passes a pointer to `argument`, and returns what the driver left there.
    fn ioctl<T: Pod>(&self, request: u32, argument: T) -> Result<T> {
        let mut memory = self.memory();
        let address = memory.place(argument.as_bytes());
        self.raw_ioctl(request, address)?;
        Ok(memory.fetch_value(address))
    }

    /// One `BINDER_WRITE_READ`.
    fn exchange(&self, commands: &[Command<'_>], read_size: usize) -> Exchange {
        let mut memory = self.memory();
        let argument = Exchange::prepare(&mut memory, commands, read_size);
        let result = self.raw_ioctl(BINDER_WRITE_READ, argument);
        Exchange::collect(&memory, argument, result)
    }

    /// Writes without reading. Panics if the ioctl fails.
    #[track_caller]
    fn write(&self, commands: &[Command<'_>]) {
        assert_eq!(self.exchange(commands, 0).result, Ok(()));
    }

    /// Reads once: see [`Exchange::work`].
    #[track_caller]
    fn read(&self) -> Vec<Return> {
        self.transact(&[])
    }

    /// Writes and reads in one ioctl: see [`Exchange::work`].
    #[track_caller]
    fn transact(&self, commands: &[Command<'_>]) -> Vec<Return> {
        self.exchange(commands, READ_SIZE).work()
    }

    fn payload(&self, header: &TransactionData) -> Payload {
        let offsets = self.peek(header.offsets, header.offsets_size as usize);
        let mut offsets = &offsets[..];
        Payload {
            data: self.peek(header.buffer, header.data_size as usize),
            offsets: std::iter::from_fn(|| u64::take(&mut offsets)).collect(),
        }
    }

    fn version(&self) -> Result<i32> {
        self.ioctl(BINDER_VERSION, 0)
    }

    fn set_max_threads(&self, count: u32) -> Result {
        self.ioctl(BINDER_SET_MAX_THREADS, count).map(drop)
    }

    fn set_call_timeout(&self, nanoseconds: i64) -> Result {
        self.ioctl(BINDER_SET_CALL_TIMEOUT, nanoseconds as u64).map(drop)
    }

    fn set_context_manager(&self) -> Result {
        self.ioctl(BINDER_SET_CONTEXT_MGR, 0).map(drop)
    }

    fn set_context_manager_ext(&self, node: Node, flags: u32) -> Result {
        let object = FlatObject { kind: TYPE_BINDER, flags, value: node.ptr, cookie: node.cookie };
        self.ioctl(BINDER_SET_CONTEXT_MGR_EXT, object).map(drop)
    }

    fn thread_exit(&self) -> Result {
        self.ioctl(BINDER_THREAD_EXIT, 0).map(drop)
    }

    fn extended_error(&self) -> Result<ExtendedError> {
        self.ioctl(BINDER_GET_EXTENDED_ERROR, ExtendedError::default())
    }

    /// The process's first node after `ptr`.
    fn node_debug_info(&self, ptr: u64) -> Result<NodeDebugInfo> {
        self.ioctl(BINDER_GET_NODE_DEBUG_INFO, NodeDebugInfo { ptr, ..Default::default() })
    }

    fn node_info_for_ref(&self, handle: u32) -> Result<NodeInfoForRef> {
        self.ioctl(BINDER_GET_NODE_INFO_FOR_REF, NodeInfoForRef { handle, ..Default::default() })
    }

    fn detect_spam(&self, enable: bool) -> Result {
        self.ioctl(BINDER_ENABLE_ONEWAY_SPAM_DETECTION, u32::from(enable)).map(drop)
    }

    fn freeze(&self, pid: i32, enable: bool, timeout_ms: u32) -> Result {
        let info = FreezeInfo { pid: pid as u32, enable: enable.into(), timeout_ms };
        self.ioctl(BINDER_FREEZE, info).map(drop)
    }

    fn frozen_info(&self, pid: i32) -> Result<FrozenStatus> {
        self.ioctl(BINDER_GET_FROZEN_INFO, FrozenStatus { pid: pid as u32, ..Default::default() })
    }
}
