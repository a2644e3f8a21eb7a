// SPDX-License-Identifier: GPL-2.0

//! A QEMU plugin that records what a guest executes between two marker instructions. The guest
//! must count instructions, so that QEMU runs its CPUs one at a time.
//!
//! `-plugin libbench_plugin.so,out=FOLDER` writes two files for each such span, numbered from 0:
//!
//! - `N.pairs` has a line `PREVIOUS ADDRESS COUNT` for each pair of instructions that ran one after
//!   the other. The pairs tell who called whom.
//! - `N.stores` has a line `CLOCK ADDRESS TARGET CALL EARLIER_CALL` for each store that could take
//!   or release a lock, with the two latest call instructions. The clock counts instructions.
//!
//! All numbers are hexadecimal.

use std::collections::HashMap;
use std::ffi::{c_char, c_int, c_uint, c_void, CStr};
use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};

/// `nopl 0x626e6462(%rax)`, which binder-bench executes before and after what it measures.
const MARKER: &[u8] = &[0x0f, 0x1f, 0x80, 0x62, 0x64, 0x6e, 0x62];
const LONGEST_INSTRUCTION: usize = 15;

type Opaque = *mut c_void;
const CB_NO_REGS: c_int = 0;
const MEM_W: c_int = 2;

// Debian does not package qemu-plugin.h.
extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: extern "C" fn(u64, Opaque));
    fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Opaque,
        callback: extern "C" fn(c_uint, Opaque),
        flags: c_int,
        data: Opaque,
    );
    fn qemu_plugin_register_vcpu_mem_cb(
        instruction: Opaque,
        callback: extern "C" fn(c_uint, u32, u64, Opaque),
        flags: c_int,
        direction: c_int,
        data: Opaque,
    );
    fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    fn qemu_plugin_tb_get_insn(block: Opaque, index: usize) -> Opaque;
    fn qemu_plugin_insn_vaddr(instruction: Opaque) -> u64;
    fn qemu_plugin_insn_data(instruction: Opaque, bytes: *mut u8, length: usize) -> usize;
}

#[derive(Default)]
struct Span {
    clock: usize,
    previous: usize,
    calls: [usize; 2],
    pairs: HashMap<(usize, usize), u64>,
    stores: String,
}

#[derive(Default)]
struct Trace {
    folder: String,
    spans_saved: usize,
    span: Span,
}

static COUNTING: AtomicBool = AtomicBool::new(false);
static TRACE: LazyLock<Mutex<Trace>> = LazyLock::new(Mutex::default);

#[inline(always)]
fn record(change: impl FnOnce(&mut Span)) {
    if COUNTING.load(Relaxed) {
        change(&mut TRACE.lock().unwrap().span);
    }
}

extern "C" fn toggle(_cpu: c_uint, _address: Opaque) {
    if !COUNTING.fetch_xor(true, Relaxed) {
        return;
    }
    let mut trace = TRACE.lock().unwrap();
    let span = std::mem::take(&mut trace.span);
    let mut pairs = String::new();
    for ((previous, address), count) in span.pairs {
        writeln!(pairs, "{previous:x} {address:x} {count:x}").unwrap();
    }
    for (kind, text) in [("pairs", pairs), ("stores", span.stores)] {
        let path = format!("{}/{}.{kind}", trace.folder, trace.spans_saved);
        std::fs::write(path, text).expect("cannot write the trace");
    }
    trace.spans_saved += 1;
}

extern "C" fn count(_cpu: c_uint, address: Opaque) {
    record(|span| {
        let previous = std::mem::replace(&mut span.previous, address as usize);
        *span.pairs.entry((previous, address as usize)).or_default() += 1;
        span.clock += 1;
    });
}

extern "C" fn count_call(cpu: c_uint, address: Opaque) {
    count(cpu, address);
    record(|span| span.calls = [address as usize, span.calls[0]]);
}

extern "C" fn note_store(_cpu: c_uint, _info: u32, target: u64, address: Opaque) {
    record(|Span { clock, calls: [call, earlier_call], stores, .. }| {
        let address = address as usize;
        writeln!(stores, "{clock:x} {address:x} {target:x} {call:x} {earlier_call:x}").unwrap();
    });
}

/// A `cmpxchg`, or a `movb $0`, which is how a spinlock is released.
fn may_change_a_lock(bytes: &[u8]) -> bool {
    // `lock`, the `ds` that replaces it on one CPU, and REX.
    let prefixes = bytes.iter().take_while(|byte| matches!(byte, 0xf0 | 0x3e | 0x40..=0x4f));
    matches!(bytes[prefixes.count()..], [0x0f, 0xb1, ..] | [0xc6, .., 0])
}

extern "C" fn instrument(_id: u64, block: Opaque) {
    // SAFETY: QEMU keeps the block and its instructions alive during this callback, and copies at
    // most `bytes.len()` bytes.
    unsafe {
        for index in 0..qemu_plugin_tb_n_insns(block) {
            let instruction = qemu_plugin_tb_get_insn(block, index);
            let mut bytes = [0; LONGEST_INSTRUCTION];
            let length = qemu_plugin_insn_data(instruction, bytes.as_mut_ptr(), bytes.len());
            let callback = match &bytes[..length] {
                MARKER => toggle,
                [0xe8, ..] => count_call,
                _ => count,
            };
            let address = qemu_plugin_insn_vaddr(instruction) as Opaque;
            qemu_plugin_register_vcpu_insn_exec_cb(instruction, callback, CB_NO_REGS, address);
            if may_change_a_lock(&bytes[..length]) {
                qemu_plugin_register_vcpu_mem_cb(
                    instruction,
                    note_store,
                    CB_NO_REGS,
                    MEM_W,
                    address,
                );
            }
        }
    }
}

/// The plugin interface of QEMU 10.
#[no_mangle]
pub static qemu_plugin_version: c_int = 4;

/// # Safety
///
/// `argv` must point to `argc` C strings.
#[no_mangle]
pub unsafe extern "C" fn qemu_plugin_install(
    id: u64,
    _info: Opaque,
    argc: c_int,
    argv: *const *const c_char,
) -> c_int {
    // SAFETY: there is a first argument, and by the contract it is a C string.
    let argument = (argc == 1).then(|| unsafe { CStr::from_ptr(*argv) }.to_string_lossy());
    let Some(folder) = argument.as_deref().and_then(|it| it.strip_prefix("out=")) else {
        eprintln!("bench-plugin: the only argument is out=FOLDER");
        return -1;
    };
    TRACE.lock().unwrap().folder = folder.into();
    // SAFETY: `id` is this plugin's, and the callback has the type that QEMU declares.
    unsafe { qemu_plugin_register_vcpu_tb_trans_cb(id, instrument) };
    0
}
