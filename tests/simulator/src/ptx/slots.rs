//! Packs a kernel's thousands of virtual registers into few enough slots to stay in cache.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::body::Body;
use super::flow::Flow;

/// The 32-bit slots of each virtual register. Registers share a slot only if they are never live
/// together.
pub struct Slots {
    /// The slot of each register's low word, and that of its high word if it has 64 bits.
    pub of_register: Vec<(u32, Option<u32>)>,
    pub count: u32,
    /// The slots that some path reads before it writes them.
    pub uninitialised: Vec<u32>,
}

impl Slots {
    /// A linear scan over the span of statements in which each register is live.
    pub fn assign(body: &Body, flow: &Flow) -> Self {
        let live_in = live_in(body, flow);
        let mut spans = vec![(usize::MAX, 0); body.registers.len()];
        let mut cover = |register: usize, index: usize| {
            let (first, last) = spans[register];
            spans[register] = (first.min(index), last.max(index));
        };
        for (index, statement) in body.statements.iter().enumerate() {
            statement.visit_read(|register| cover(register, index));
            statement.visit_written(|register| cover(register, index));
        }
        for (block, live) in flow.blocks.iter().zip(&live_in) {
            live.members().for_each(|register| cover(register, block.statements.start));
            let live_out = block.successors.iter().flat_map(|&next| live_in[next].members());
            live_out.for_each(|register| cover(register, block.statements.end - 1));
        }

        let mut order: Vec<_> = (0..spans.len()).filter(|&it| spans[it].0 != usize::MAX).collect();
        order.sort_by_key(|&register| spans[register].0);
        let mut of_register = vec![(0, None); spans.len()];
        let (mut count, mut free, mut taken) = (0, Vec::new(), BinaryHeap::new());
        for register in order {
            let (first, last) = spans[register];
            while let Some(&Reverse((until, slot))) = taken.peek()
                && until < first
            {
                taken.pop();
                free.push(slot);
            }
            let mut take = || {
                let slot = free.pop().unwrap_or(count);
                count = count.max(slot + 1);
                taken.push(Reverse((last, slot)));
                slot
            };
            of_register[register] = (take(), (body.registers[register].bits == 64).then(take));
        }

        let words = live_in[0].members().map(|register| of_register[register]);
        let uninitialised = words.flat_map(|(low, high)| high.into_iter().chain([low])).collect();
        Self { of_register, count, uninitialised }
    }
}

/// The registers that are live at the start of each basic block.
fn live_in(body: &Body, flow: &Flow) -> Vec<RegisterSet> {
    let empty = RegisterSet(vec![0; body.registers.len().div_ceil(64)]);
    let mut live_in = vec![empty.clone(); flow.blocks.len()];
    let mut changed = true;
    while std::mem::take(&mut changed) {
        for (index, block) in flow.blocks.iter().enumerate().rev() {
            let mut live = empty.clone();
            block.successors.iter().for_each(|&successor| live.add_all(&live_in[successor]));
            for statement in body.statements[block.statements.clone()].iter().rev() {
                // A guarded write may leave the old value in place.
                if statement.guard.is_none() {
                    statement.visit_written(|register| live.remove(register));
                }
                statement.visit_read(|register| live.add(register));
            }
            changed |= live != live_in[index];
            live_in[index] = live;
        }
    }
    live_in
}

#[derive(Clone, PartialEq)]
struct RegisterSet(Vec<u64>);

impl RegisterSet {
    fn add(&mut self, register: usize) {
        self.0[register / 64] |= 1 << (register % 64);
    }

    fn remove(&mut self, register: usize) {
        self.0[register / 64] &= !(1 << (register % 64));
    }

    fn add_all(&mut self, other: &Self) {
        self.0.iter_mut().zip(&other.0).for_each(|(word, other)| *word |= other);
    }

    fn members(&self) -> impl Iterator<Item = usize> {
        let words = self.0.iter().enumerate().filter(|(_, word)| **word != 0);
        words.flat_map(|(index, word)| {
            (0..64).filter(move |bit| word >> bit & 1 == 1).map(move |bit| index * 64 + bit)
        })
    }
}
