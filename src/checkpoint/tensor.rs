//! Tensors whose values are read or computed only on demand.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use half::slice::HalfFloatSliceExt;
use half::{bf16, f16};

use super::{Source, damaged};
use crate::error::Result;

/// Above any id that counting reaches.
const REARRANGED: u64 = 1 << 62;

/// How a file stores an element, in little-endian order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Element {
    F32,
    F16,
    Bf16,
}

impl Element {
    pub fn bytes(self) -> usize {
        if self == Self::F32 { 4 } else { 2 }
    }

    /// Widens a stored tensor, and refuses one that would poison every picture.
    pub(super) fn decode(self, bytes: &[u8], name: &str, source: &Source) -> Result<Vec<f32>> {
        let pairs = || bytes.as_chunks().0.iter().copied();
        let values = match self {
            Self::F32 => bytes.as_chunks().0.iter().copied().map(f32::from_le_bytes).collect(),
            Self::F16 => pairs().map(f16::from_le_bytes).collect::<Vec<_>>().to_f32_vec(),
            Self::Bf16 => pairs().map(bf16::from_le_bytes).collect::<Vec<_>>().to_f32_vec(),
        };
        // A fold has no early exit, so it vectorises.
        if !values.iter().fold(true, |finite, value| finite & value.is_finite()) {
            return Err(
                damaged(format!("{name} holds a NaN or an infinity")).in_file(source.path())
            );
        }
        Ok(values)
    }

    pub(super) fn encode(self, values: &[f32]) -> Vec<u8> {
        let values = values.iter().copied();
        match self {
            Self::F32 => values.flat_map(f32::to_le_bytes).collect(),
            Self::F16 => values.flat_map(|value| f16::from_f32(value).to_le_bytes()).collect(),
            Self::Bf16 => values.flat_map(|value| bf16::from_f32(value).to_le_bytes()).collect(),
        }
    }
}

/// A row-major tensor. Holding one costs no memory, so a backend can pack two gigabytes of weights
/// a tensor at a time. Clones share an `id`, under which backends keep what they packed.
#[derive(Clone)]
pub struct Tensor {
    id: u64,
    shape: Vec<usize>,
    element: Element,
    load: Arc<dyn Fn() -> Result<Vec<f32>> + Send + Sync>,
}

impl Tensor {
    pub fn lazy(
        shape: Vec<usize>,
        load: impl Fn() -> Result<Vec<f32>> + Send + Sync + 'static,
    ) -> Self {
        static NEXT_ID: AtomicU64 = AtomicU64::new(0);
        let id = NEXT_ID.fetch_add(1, Ordering::Relaxed);
        Self { id, shape, element: Element::F32, load: Arc::new(load) }
    }

    pub(super) fn stored_as(self, element: Element) -> Self {
        Self { element, ..self }
    }

    /// The one other form that this tensor takes. Its `id` follows from this one's, so a backend
    /// packs it once however often it is made.
    pub fn rearranged(
        &self,
        shape: Vec<usize>,
        transform: impl Fn(Vec<f32>) -> Vec<f32> + Send + Sync + 'static,
    ) -> Self {
        let load = self.load.clone();
        Self { id: self.id | REARRANGED, ..Self::lazy(shape, move || load().map(&transform)) }
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    pub fn shape(&self) -> &[usize] {
        &self.shape
    }

    pub fn element_count(&self) -> usize {
        self.shape.iter().product()
    }

    pub(super) fn element(&self) -> Element {
        self.element
    }

    pub fn values(&self) -> Result<Vec<f32>> {
        (self.load)()
    }
}
