//! The degradations that cddb undoes.

use crate::named::named_enum;

named_enum! {
    /// A degradation to undo.
    pub enum Task ("task") {
        /// 4x super-resolution of a picture reduced with a bicubic filter.
        Sr4xBicubic = "sr4x-bicubic",
        /// 4x super-resolution of a picture reduced by the mean of each 4x4 block.
        Sr4xPool = "sr4x-pool",
    }
}

impl Task {
    /// How many times larger each side of a restored picture is.
    pub fn scale(self) -> usize {
        match self {
            Self::Sr4xBicubic | Self::Sr4xPool => super::super_resolution::FACTOR,
        }
    }
}
