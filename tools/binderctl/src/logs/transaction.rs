// SPDX-License-Identifier: GPL-2.0

//! What every kind of record says of its transaction.

use serde_json::{json, Value};

use super::{party::Party, record::Record};
use crate::{
    name::Name,
    names::{parcel, Method},
};

/// The flags of a transaction that matter here.
pub const TF_ONE_WAY: u32 = 0x01;
pub const TF_CLEAR_BUF: u32 = 0x20;

#[derive(Clone, Default)]
pub struct Transaction {
    pub id: u64,
    pub context: Name,
    /// The number of the binderfs that has the device, or 0 for a device in `/dev`.
    pub mount: Option<u32>,
    pub from: Party,
    pub to: Party,
    pub node: u64,
    pub method: Method,
    /// The C driver gives no age before Linux 6.5.
    pub age_ms: Option<u64>,
    /// Where its data is in the receiver's mapping, if that may be read.
    pub offset: Option<u64>,
}

impl Transaction {
    pub(super) fn parse(record: &Record<'_>) -> Option<Self> {
        let mut method = Method::of(record.number("code")?);
        method.interface =
            record.bytes("head").and_then(|head| parcel::interface(&head)).unwrap_or_default();
        Some(Self {
            id: record.number("id")?,
            context: record.name("context")?,
            mount: record.number("mount"),
            from: record.party("from")?,
            to: record.party("to")?,
            node: record.number("node")?,
            method,
            age_ms: record.number("age_ms"),
            offset: record.number("offset"),
        })
    }

    pub fn json(&self) -> Value {
        let mut object = self.method.json();
        object["id"] = json!(self.id);
        object["context"] = self.context.json();
        object["mount"] = json!(self.mount);
        object["from"] = self.from.json();
        object["to"] = self.to.json();
        object["node"] = json!(self.node);
        object["age_ms"] = json!(self.age_ms);
        object
    }
}

/// Returns an object with the fields of both.
pub fn merge(mut object: Value, more: Value) -> Value {
    if let (Value::Object(object), Value::Object(more)) = (&mut object, more) {
        object.extend(more);
    }
    object
}
