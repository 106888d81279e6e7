//! Degrading clean pictures, restoring them in several ways, and scoring the results.

mod chart;
mod protocol;
mod scores;
mod sheet;

pub use chart::write_charts;
pub use protocol::Protocol;
pub use scores::{Row, Scores};
pub use sheet::write_sheet;

/// For the text of an element or of a quoted attribute, in HTML and SVG alike.
fn escaped(text: &str) -> String {
    let escape =
        |c: char| if "&<>\"'".contains(c) { format!("&#{};", u32::from(c)) } else { c.to_string() };
    crate::error::printable(text).chars().map(escape).collect()
}
