//! The state on which instructions act: registers and memories, with their checks.

mod async_copies;
mod global;
mod races;
mod registers;
mod shared;
pub mod traffic;

pub use async_copies::AsyncCopies;
pub use global::{Allocation, GlobalMemory};
pub use races::Accessor;
pub use registers::{ALL_LANES, LANES, Mask, Registers, Row, Source, Target, Value, each_lane};
pub use shared::SharedMemory;

use crate::error::{Code, Result};
use crate::report::Counters;

/// What one lane moves in one access: up to 16 bytes, from the low end of the first word.
pub type Packet = [u32; 4];

/// The machine as one warp sees it.
pub struct Machine<'a> {
    /// The warp's index in its block.
    pub warp: u32,
    /// The PTX line that is running.
    pub line: u32,
    pub registers: &'a mut Registers,
    pub copies: &'a mut AsyncCopies,
    pub shared: &'a mut SharedMemory,
    pub global: &'a GlobalMemory,
    pub parameters: &'a [u8],
    /// The module's `.const` and `.global` variables.
    pub tables: &'a [u8],
    pub counters: &'a mut Counters,
}

impl Machine<'_> {
    /// Identifies the running instruction to the race detector.
    pub fn accessor(&self, lanes: Mask) -> Accessor {
        Accessor { warp: self.warp, lanes, line: self.line }
    }
}

/// Checks an access of `width` bytes, a power of two, at `offset` in a `region` of `size` bytes.
#[inline(always)]
pub fn check_access(region: &str, offset: i64, width: u32, size: usize) -> Result {
    #[cold]
    fn violation(region: &str, offset: i64, width: u32, size: usize) -> Result {
        let (code, fault) = match offset % i64::from(width) {
            0 => (Code::IllegalAddress, "out-of-bounds"),
            _ => (Code::MisalignedAddress, "misaligned"),
        };
        Err(code.violation(format_args!(
            "{fault} access of {width} bytes at offset {offset} of {region} of {size} bytes"
        )))
    }

    let inside = offset >= 0 && offset as usize + width as usize <= size;
    if inside && offset as u32 & (width - 1) == 0 {
        return Ok(());
    }
    violation(region, offset, width, size)
}

/// The packet that holds `bytes`, of which there are 1, 2, 4, 8 or 16.
#[inline(always)]
pub fn packet_of(bytes: &[u8]) -> Packet {
    let mut packet = Packet::default();
    copy_packet(bytemuck::bytes_of_mut(&mut packet), bytes, bytes.len());
    packet
}

/// Copies `width` bytes. A constant length in each arm saves a call to `memcpy` for every lane.
#[inline(always)]
fn copy_packet(to: &mut [u8], from: &[u8], width: usize) {
    match width {
        16 => to[..16].copy_from_slice(&from[..16]),
        8 => to[..8].copy_from_slice(&from[..8]),
        4 => to[..4].copy_from_slice(&from[..4]),
        2 => to[..2].copy_from_slice(&from[..2]),
        _ => to[0] = from[0],
    }
}
