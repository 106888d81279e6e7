//! The little of picture files that is not left to a decoding library.

use super::{Format, decode, tiff};

/// As any picture file.
pub fn picture(bytes: &[u8]) {
    Format::from_content(bytes);
    assert!(decode::png_colour_chunks(bytes).len() <= bytes.len());
    if let Some(changed) = tiff::palette_as_grey(bytes) {
        assert_eq!(changed.iter().zip(bytes).filter(|(new, old)| new != old).count(), 1);
    }
}
