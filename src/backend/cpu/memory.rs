//! The arena of a plan, and working space for kernels.

use std::marker::PhantomData;
use std::ops::{Deref, DerefMut, Range};
use std::sync::{Mutex, PoisonError};

use bytemuck::Pod;

use super::conv::moment_vectors;
use super::simd::Vector;
use crate::error::{Error, ErrorKind, Result};
use crate::plan::{Buffer, Layout, Placement, Plan};

/// What the operating system could give without swapping, where it tells.
pub fn available_bytes() -> Option<usize> {
    let read = |path| std::fs::read_to_string(path).ok();
    let meminfo = read("/proc/meminfo")?;
    let line = meminfo.lines().find_map(|line| line.strip_prefix("MemAvailable:"))?;
    let machine = line.split_whitespace().next()?.parse::<usize>().ok()? * 1024;
    let container = read("/sys/fs/cgroup/memory.max").and_then(|limit| limit.trim().parse().ok());
    Some(container.map_or(machine, |limit: usize| limit.min(machine)))
}

pub fn place(plan: &Plan) -> Placement {
    Placement::new(plan, |buffer| match buffer.layout {
        Layout::Planes | Layout::Activation => buffer.shape.elements() * size_of::<f32>(),
        Layout::Moments => moment_vectors(buffer.shape) * size_of::<Vector>(),
    })
}

pub struct Arena {
    vectors: Vec<Vector>,
    placement: Placement,
}

impl Arena {
    pub fn new(plan: &Plan) -> Result<Self> {
        let placement = place(plan);
        let bytes = placement.bytes();
        let mut vectors = Vec::new();
        // An allocation alone may succeed, and the process be killed when it touches the pages.
        if available_bytes().is_some_and(|free| bytes > free)
            || vectors.try_reserve_exact(bytes / size_of::<Vector>()).is_err()
        {
            let cause = format!("this needs {} MB of memory, more than is free", bytes / 1_000_000);
            return Err(Error::new(
                ErrorKind::OutOfMemory,
                cause,
                "use a smaller picture or batch",
            ));
        }
        // Reading what nothing wrote then shows in the result.
        vectors.resize(bytes / size_of::<Vector>(), Vector([f32::NAN; _]));
        Ok(Self { vectors, placement })
    }

    /// Borrows an operation's outputs for writing, and the rest for reading.
    pub fn split(&mut self, outputs: &[Buffer]) -> (Inputs<'_>, Outputs<'_>) {
        let mut ranges: Vec<_> = outputs.iter().map(|&b| (self.placement.range(b), b.id)).collect();
        ranges.sort_by_key(|(range, _)| range.start);
        let (mut gaps, mut written) = (Vec::new(), Vec::new());
        let (mut rest, mut at): (&mut [u8], _) = (bytemuck::cast_slice_mut(&mut self.vectors), 0);
        for (Range { start, end }, id) in ranges {
            let (gap, tail) = rest.split_at_mut(start - at);
            let (output, tail) = tail.split_at_mut(end - start);
            gaps.push((at, &*gap));
            written.push((id, output));
            (rest, at) = (tail, end);
        }
        gaps.push((at, &*rest));
        (Inputs { gaps, placement: &self.placement }, Outputs(written))
    }
}

pub struct Inputs<'a> {
    gaps: Vec<(usize, &'a [u8])>,
    placement: &'a Placement,
}

impl<'a> Inputs<'a> {
    pub fn get<T: Pod>(&self, buffer: Buffer) -> &'a [T] {
        let range = self.placement.range(buffer);
        let (start, gap) =
            self.gaps[self.gaps.partition_point(|(start, _)| *start <= range.start) - 1];
        bytemuck::cast_slice(&gap[range.start - start..range.end - start])
    }
}

pub struct Outputs<'a>(Vec<(usize, &'a mut [u8])>);

impl<'a> Outputs<'a> {
    pub fn take<T: Pod>(&mut self, buffer: Buffer) -> &'a mut [T] {
        let index = self.0.iter().position(|(id, _)| *id == buffer.id);
        bytemuck::cast_slice_mut(
            self.0.swap_remove(index.expect("the operation lists this output")).1,
        )
    }
}

/// Working space that is allocated once and then passed from kernel to kernel.
#[derive(Default)]
pub struct ScratchPool(Mutex<Vec<Vec<Vector>>>);

impl ScratchPool {
    /// `count` elements of unspecified value.
    pub fn take<T: Pod>(&self, count: usize) -> Scratch<'_, T> {
        let needed = (count * size_of::<T>()).div_ceil(size_of::<Vector>());
        let mut free = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        // The smallest that fits, or else the largest, to be grown.
        let badness = |length: usize| (length < needed, length.abs_diff(needed));
        let best = (0..free.len()).min_by_key(|&index| badness(free[index].len()));
        let mut vectors = best.map(|index| free.swap_remove(index)).unwrap_or_default();
        drop(free);
        if vectors.len() < needed {
            vectors = vec![Vector::default(); needed];
        }
        Scratch { pool: self, vectors, count, element: PhantomData }
    }
}

pub struct Scratch<'a, T> {
    pool: &'a ScratchPool,
    vectors: Vec<Vector>,
    count: usize,
    element: PhantomData<T>,
}

impl<T: Pod> Deref for Scratch<'_, T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        let bytes: &[u8] = bytemuck::cast_slice(&self.vectors);
        bytemuck::cast_slice(&bytes[..self.count * size_of::<T>()])
    }
}

impl<T: Pod> DerefMut for Scratch<'_, T> {
    fn deref_mut(&mut self) -> &mut [T] {
        let bytes: &mut [u8] = bytemuck::cast_slice_mut(&mut self.vectors);
        bytemuck::cast_slice_mut(&mut bytes[..self.count * size_of::<T>()])
    }
}

impl<T> Drop for Scratch<'_, T> {
    fn drop(&mut self) {
        let mut free = self.pool.0.lock().unwrap_or_else(PoisonError::into_inner);
        free.push(std::mem::take(&mut self.vectors));
    }
}
