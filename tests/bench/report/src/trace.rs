// SPDX-License-Identifier: GPL-2.0

//! The plugin's trace, with each address resolved to a function.

use std::collections::BTreeMap;
use std::rc::Rc;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Origin {
    Driver,
    Kernel,
    User,
}

impl Origin {
    pub fn name(self) -> &'static str {
        match self {
            Origin::Driver => "driver",
            Origin::Kernel => "kernel",
            Origin::User => "user",
        }
    }
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Function {
    pub origin: Origin,
    pub name: String,
    start: u64,
}

/// An instruction, as reached from one other.
pub struct Step {
    pub address: u64,
    pub function: Rc<Function>,
    /// The function of the instruction before, if this one is the first of its function.
    pub caller: Option<Rc<Function>>,
    pub per_operation: f64,
}

/// A store that could take or release a lock.
pub struct Store {
    /// Instructions since the start of the trace.
    pub clock: u64,
    pub function: Rc<Function>,
    pub target: u64,
    /// Who made the latest call, and who the one before.
    pub callers: [Rc<Function>; 2],
}

pub struct Trace {
    pub steps: Vec<Step>,
    pub stores: Vec<Store>,
    pub operations: f64,
    /// Where the driver's `.text` section was loaded.
    pub driver_text: u64,
}

fn hex(word: &str) -> u64 {
    u64::from_str_radix(word.trim_start_matches("0x"), 16).expect("bad number")
}

fn numbers<const N: usize>(line: &str) -> [u64; N] {
    let numbers: Vec<u64> = line.split(' ').map(hex).collect();
    numbers.try_into().unwrap_or_else(|_| panic!("bad line in the trace: {line}"))
}

/// Reads the format of `/proc/kallsyms`. The guest has one module, the driver.
fn parse_symbols(text: &str) -> BTreeMap<u64, Rc<Function>> {
    let user = (0, Origin::User, "(the client and the server)");
    let symbols = text.lines().filter_map(|line| {
        let (address, rest) = line.split_once(' ')?;
        let name = rest.strip_prefix(['t', 'T', 'w', 'W'])?.trim_start();
        Some(match name.split_once('\t') {
            Some((name, _module)) => (hex(address), Origin::Driver, name),
            None => (hex(address), Origin::Kernel, name),
        })
    });
    let function = |(start, origin, name): (u64, Origin, &str)| {
        let name = name.replace("rust_binder::", "");
        (start, Rc::new(Function { origin, name, start }))
    };
    symbols.chain([user]).map(function).collect()
}

impl Trace {
    /// `symbols` also has a line `.text ADDRESS`.
    pub fn parse(pairs: &str, stores: &str, symbols: &str, operations: f64) -> Self {
        let functions = parse_symbols(symbols);
        let resolve = |address| functions.range(..=address).next_back().unwrap().1.clone();
        let step = |[previous, address, count]: [u64; 3]| {
            let function = resolve(address);
            Step {
                address,
                caller: (function.start == address).then(|| resolve(previous)),
                function,
                per_operation: count as f64 / operations,
            }
        };
        let store = |[clock, address, target, call, earlier_call]: [u64; 5]| {
            let callers = [call, earlier_call].map(resolve);
            Store { clock, function: resolve(address), target, callers }
        };
        let text = symbols.lines().find_map(|line| line.strip_prefix(".text "));
        Trace {
            steps: pairs.lines().map(numbers).map(step).collect(),
            stores: stores.lines().map(numbers).map(store).collect(),
            operations,
            driver_text: hex(text.expect("the driver's .text is missing")),
        }
    }

    /// Each way in which a function was entered: its caller, itself, and how often.
    pub fn calls(&self) -> impl Iterator<Item = (&Function, &Function, f64)> {
        self.steps
            .iter()
            .filter_map(|step| Some((step.caller.as_deref()?, &*step.function, step.per_operation)))
    }
}
