// SPDX-License-Identifier: GPL-2.0

//! Memory that is counted, that may be refused, and that is never had under a spinlock.

use std::{
    collections::BTreeMap,
    marker::PhantomData,
    ops::{Deref, DerefMut},
};

use super::{pages::PAGE_SIZE, prelude::*};
use crate::machine::{self, Live};

#[derive(Clone, Copy)]
pub(crate) struct Flags;

pub(crate) const GFP_KERNEL: Flags = Flags;

pub(crate) fn flags() -> Flags {
    Flags
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct NoMemory;

pub(super) struct Allocation(Live);

pub(super) fn allocate() -> Result<Allocation, NoMemory> {
    machine::allocate().then(|| Allocation(Live::new())).ok_or(NoMemory)
}

pub(crate) type Box<T> = KBox<T>;

pub(crate) fn boxed_array<T: Default, const N: usize>() -> Result<Box<[T; N]>, NoMemory> {
    KBox::new(std::array::from_fn(|_| T::default()), flags())
}

macro_rules! derefs {
    ($($name:ident to $target:ty),*) => {$(
        impl<T> Deref for $name<T> {
            type Target = $target;

            #[inline]
            fn deref(&self) -> &$target {
                &self.0
            }
        }

        impl<T> DerefMut for $name<T> {
            #[inline]
            fn deref_mut(&mut self) -> &mut $target {
                &mut self.0
            }
        }
    )*};
}

derefs!(Vec to [T], KVec to [T], KBox to T, BoxedSlice to [T]);

#[derive(Default)]
pub(crate) struct BoxedSlice<T>(std::vec::Vec<T>, Option<Allocation>);

impl<T: Default> BoxedSlice<T> {
    pub(crate) fn new(len: usize) -> Result<Self, NoMemory> {
        Ok(Self((0..len).map(|_| T::default()).collect(), Some(allocate()?)))
    }
}

pub(crate) struct KBox<T>(std::boxed::Box<T>, Allocation);

impl<T> KBox<T> {
    pub(crate) fn new(value: T, _: Flags) -> Result<Self, NoMemory> {
        Ok(Self(value.into(), allocate()?))
    }
}

impl<T: Unpin> InPlaceInit<T> for KBox<T> {
    type Pinned = Pin<Self>;

    fn pin_init(value: Result<T>, flags: Flags) -> Result<Pin<Self>> {
        Ok(Pin::new(Self::new(value?, flags)?))
    }
}

pub(crate) struct Vec<T>(std::vec::Vec<T>, Option<Allocation>);

impl<T> Vec<T> {
    pub(crate) const fn new() -> Self {
        Self(std::vec::Vec::new(), None)
    }

    pub(crate) fn with_capacity(capacity: usize) -> Result<Self, NoMemory> {
        let mut vec = Self::new();
        vec.reserve(capacity).map(|()| vec)
    }

    pub(crate) fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Grows as the kernel's vectors do, which have no least capacity.
    pub(crate) fn reserve(&mut self, count: usize) -> Result<(), NoMemory> {
        if self.len() + count > self.capacity() {
            self.1 = Some(allocate()?);
            self.0.reserve_exact(count.max(2 * self.capacity() - self.len()));
        }
        Ok(())
    }

    pub(crate) fn push(&mut self, value: T) -> Result<(), NoMemory> {
        self.reserve(1).map(|()| self.0.push(value))
    }

    pub(crate) fn push_within_capacity(&mut self, value: T) -> Result<(), T> {
        if self.len() == self.capacity() {
            return Err(value);
        }
        self.0.push(value);
        Ok(())
    }

    pub(crate) fn pop(&mut self) -> Option<T> {
        self.0.pop()
    }

    pub(crate) fn drain(&mut self) -> impl Iterator<Item = T> + '_ {
        self.0.drain(..)
    }

    pub(crate) fn sort_by_key<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        machine::might_sleep("sorts");
        self.0.sort_unstable_by_key(key);
    }
}

impl<T> Default for Vec<T> {
    fn default() -> Self {
        Self::new()
    }
}

impl<T> Drop for Vec<T> {
    fn drop(&mut self) {
        if self.capacity() * size_of::<T>() > PAGE_SIZE {
            machine::might_sleep("frees what may be from vmalloc");
        }
    }
}

pub(crate) struct KVec<T>(Vec<T>);

impl<T> KVec<T> {
    pub(crate) fn new() -> Self {
        Self(Vec::new())
    }

    pub(crate) fn push(&mut self, value: T, _: Flags) -> Result<(), NoMemory> {
        self.0.push(value)
    }

    pub(crate) fn extend_from_slice(&mut self, values: &[T], _: Flags) -> Result<(), NoMemory>
    where
        T: Clone,
    {
        self.0.reserve(values.len()).map(|()| self.0 .0.extend_from_slice(values))
    }
}

impl<'a, T> IntoIterator for &'a KVec<T> {
    type Item = &'a T;
    type IntoIter = std::slice::Iter<'a, T>;

    fn into_iter(self) -> Self::IntoIter {
        self.iter()
    }
}

pub(crate) struct RBTreeNode<K, V>(K, V, Allocation);

impl<K, V> RBTreeNode<K, V> {
    pub(crate) fn new(key: K, value: V, _: Flags) -> Result<Self> {
        Ok(Self(key, value, allocate()?))
    }
}

pub(crate) struct RBTreeNodeReservation<K, V>(Allocation, PhantomData<(K, V)>);

impl<K, V> RBTreeNodeReservation<K, V> {
    pub(crate) fn new(_: Flags) -> Result<Self> {
        Ok(Self(allocate()?, PhantomData))
    }

    pub(crate) fn into_node(self, key: K, value: V) -> RBTreeNode<K, V> {
        RBTreeNode(key, value, self.0)
    }
}

pub(crate) struct RBTree<K, V>(BTreeMap<K, RBTreeNode<K, V>>);

pub(crate) struct Cursor<'a, K, V>(&'a RBTreeNode<K, V>);

impl<K, V> Cursor<'_, K, V> {
    pub(crate) fn current(&self) -> (&K, &V) {
        (&self.0 .0, &self.0 .1)
    }
}

impl<K, V> Default for RBTree<K, V> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Clone + Ord, V> RBTree<K, V> {
    pub(crate) fn new() -> Self {
        Self::default()
    }

    pub(crate) fn insert(&mut self, node: RBTreeNode<K, V>) -> Option<RBTreeNode<K, V>> {
        self.0.insert(node.0.clone(), node)
    }

    pub(crate) fn try_create_and_insert(
        &mut self,
        key: K,
        value: V,
        flags: Flags,
    ) -> Result<Option<RBTreeNode<K, V>>> {
        Ok(self.insert(RBTreeNode::new(key, value, flags)?))
    }

    pub(crate) fn values(&self) -> impl Iterator<Item = &V> {
        self.0.values().map(|node| &node.1)
    }

    pub(crate) fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key).map(|node| &node.1)
    }

    pub(crate) fn get_mut(&mut self, key: &K) -> Option<&mut V> {
        self.0.get_mut(key).map(|node| &mut node.1)
    }

    pub(crate) fn remove_node(&mut self, key: &K) -> Option<RBTreeNode<K, V>> {
        self.0.remove(key)
    }

    pub(crate) fn remove(&mut self, key: &K) -> Option<V> {
        self.remove_node(key).map(|node| node.1)
    }

    pub(crate) fn cursor_lower_bound(&self, key: &K) -> Option<Cursor<'_, K, V>> {
        self.0.range(key..).next().map(|(_, node)| Cursor(node))
    }
}
