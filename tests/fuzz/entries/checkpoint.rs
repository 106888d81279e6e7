//! Pickles and model files.

use super::numpy::Arrays;
use super::pickle::Pickle;
use super::torch::Archive;
use super::{Source, Tensors, i2sb, native};
use crate::unet::Architecture;

fn use_tensors(tensors: &Tensors) {
    let _ = Architecture::infer(tensors);
    for tensor in tensors.values() {
        assert!(tensor.values().ok().is_none_or(|values| values.len() == tensor.element_count()));
    }
}

/// As `options.pkl`, as NumPy's arrays, and as an archive's pickle, which a zip's checksum would shield.
pub fn pickle(bytes: &[u8]) {
    let Ok(pickle) = Pickle::parse(bytes) else { return };
    let _ = i2sb::parse_settings(&pickle);
    let arrays = Arrays::from_source(Source::in_memory("arrays", bytes.to_vec()));
    arrays.ok().and_then(|arrays| arrays.get(&["net", "kernel"]));
    let archive = Archive::with_one_storage(pickle, Source::in_memory("storage", [0; 256]));
    i2sb::averaged_weights(&archive).iter().for_each(use_tensors);
}

/// As either kind of model file.
pub fn model(bytes: &[u8]) {
    let source = Source::in_memory("model", bytes.to_vec());
    native::open(&source).iter().for_each(|checkpoint| use_tensors(&checkpoint.tensors));
    Archive::open(&source)
        .and_then(|archive| i2sb::averaged_weights(&archive))
        .iter()
        .for_each(use_tensors);
}
