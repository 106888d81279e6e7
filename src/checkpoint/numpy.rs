//! A pickle of nested dictionaries of NumPy arrays, as Flax models are often saved.

use std::path::Path;

use super::pickle::{Pickle, Value};
use super::tensor::Element;
use super::{Source, damaged};
use crate::error::Result;

const MAX_BYTES: u64 = 256 << 20;

pub struct Arrays {
    pickle: Pickle,
    source: Source,
}

impl Arrays {
    pub fn open(path: &Path) -> Result<Self> {
        Self::from_source(Source::open(path)?).map_err(|error| error.in_file(path))
    }

    pub(super) fn from_source(source: Source) -> Result<Self> {
        if source.length() > MAX_BYTES {
            return Err(damaged("it is over 256 MiB"));
        }
        Ok(Self { pickle: Pickle::parse(&source.read(0..source.length())?)?, source })
    }

    /// The shape and values of the row-major float32 array under these keys, if all are finite.
    pub fn get(&self, keys: &[&str]) -> Option<(Vec<usize>, Vec<f32>)> {
        let state =
            keys.iter().try_fold(self.pickle.root(), |value, key| value.get(key))?.state()?;
        let shape: Vec<usize> = state.item(1)?.items()?.map(Value::size).collect::<Option<_>>()?;
        let (element, is_column_major) = (state.item(2)?, state.item(3)?.bool()?);
        let is_f32 =
            element.call()?.1.item(0)?.text()? == "f4" && element.state()?.item(1)?.text()? == "<";
        let values = Element::F32.decode(state.item(4)?.bytes()?, "an array", &self.source).ok()?;
        let count = shape.iter().try_fold(1_usize, |count, &size| count.checked_mul(size))?;
        (is_f32 && !is_column_major && count == values.len()).then_some((shape, values))
    }
}
