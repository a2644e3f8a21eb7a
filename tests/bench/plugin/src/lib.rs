// SPDX-License-Identifier: GPL-2.0

//! A QEMU plugin that counts what a one-CPU guest executes between two marker instructions.
//!
//! `-plugin libbench_plugin.so,out=FILE` writes a line `PREVIOUS ADDRESS COUNT` for each pair of
//! instructions that ran one after the other. The pairs tell who called whom.

use std::collections::HashMap;
use std::ffi::{c_char, c_int, c_uint, c_void, CStr};
use std::fmt::Write;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{LazyLock, Mutex};

/// `nopl 0x626e6462(%rax)`, which binder-bench executes before and after what it measures.
const MARKER: [u8; 7] = [0x0f, 0x1f, 0x80, 0x62, 0x64, 0x6e, 0x62];

type Opaque = *mut c_void;
const CB_NO_REGS: c_int = 0;

// Debian does not package qemu-plugin.h.
extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: extern "C" fn(u64, Opaque));
    fn qemu_plugin_register_atexit_cb(id: u64, callback: extern "C" fn(u64, Opaque), data: Opaque);
    fn qemu_plugin_register_vcpu_insn_exec_cb(
        instruction: Opaque,
        callback: extern "C" fn(c_uint, Opaque),
        flags: c_int,
        data: Opaque,
    );
    fn qemu_plugin_tb_n_insns(block: Opaque) -> usize;
    fn qemu_plugin_tb_get_insn(block: Opaque, index: usize) -> Opaque;
    fn qemu_plugin_insn_vaddr(instruction: Opaque) -> u64;
    fn qemu_plugin_insn_data(instruction: Opaque, bytes: *mut u8, length: usize) -> usize;
}

#[derive(Default)]
struct Trace {
    path: String,
    previous: usize,
    pairs: HashMap<(usize, usize), u64>,
}

static COUNTING: AtomicBool = AtomicBool::new(false);
static TRACE: LazyLock<Mutex<Trace>> = LazyLock::new(Mutex::default);

extern "C" fn toggle(_cpu: c_uint, _address: Opaque) {
    COUNTING.fetch_xor(true, Relaxed);
}

extern "C" fn count(_cpu: c_uint, address: Opaque) {
    if COUNTING.load(Relaxed) {
        let address = address as usize;
        let mut trace = TRACE.lock().unwrap();
        let previous = std::mem::replace(&mut trace.previous, address);
        *trace.pairs.entry((previous, address)).or_default() += 1;
    }
}

extern "C" fn instrument(_id: u64, block: Opaque) {
    // SAFETY: QEMU keeps the block and its instructions alive during this callback, and copies at
    // most `bytes.len()` bytes.
    unsafe {
        for index in 0..qemu_plugin_tb_n_insns(block) {
            let instruction = qemu_plugin_tb_get_insn(block, index);
            let mut bytes = [0; MARKER.len()];
            qemu_plugin_insn_data(instruction, bytes.as_mut_ptr(), bytes.len());
            let callback = if bytes == MARKER { toggle } else { count };
            let address = qemu_plugin_insn_vaddr(instruction) as Opaque;
            qemu_plugin_register_vcpu_insn_exec_cb(instruction, callback, CB_NO_REGS, address);
        }
    }
}

extern "C" fn save(_id: u64, _data: Opaque) {
    let trace = TRACE.lock().unwrap();
    let mut text = String::new();
    for ((previous, address), count) in &trace.pairs {
        writeln!(text, "{previous:x} {address:x} {count}").unwrap();
    }
    std::fs::write(&trace.path, text).expect("cannot write the trace");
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
    let Some(path) = argument.as_deref().and_then(|it| it.strip_prefix("out=")) else {
        eprintln!("bench-plugin: the only argument is out=FILE");
        return -1;
    };
    TRACE.lock().unwrap().path = path.into();
    // SAFETY: `id` is this plugin's, and the callbacks have the types that QEMU declares.
    unsafe {
        qemu_plugin_register_vcpu_tb_trans_cb(id, instrument);
        qemu_plugin_register_atexit_cb(id, save, std::ptr::null_mut());
    }
    0
}
