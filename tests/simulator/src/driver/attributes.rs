//! Answers to `cuDeviceGetAttribute`.

use crate::settings::{DEFAULT_SHARED_BYTES, MAX_BLOCK, MAX_BLOCK_THREADS, MAX_GRID, Model};

/// The value of a `CUdevice_attribute`, if the simulator knows it.
pub fn device_attribute(model: &Model, attribute: u32) -> Option<u32> {
    Some(match attribute {
        1 => MAX_BLOCK_THREADS,
        2..=4 => MAX_BLOCK[attribute as usize - 2],
        5..=7 => MAX_GRID[attribute as usize - 5],
        8 => DEFAULT_SHARED_BYTES,
        9 => 64 << 10,       // constant memory
        10 => 32,            // warp size
        12 | 82 => 64 << 10, // registers of a block, and of a multiprocessor
        13 => model.clock_khz,
        16 => model.multiprocessors,
        17 | 18 | 20 => 0, // no watchdog, not integrated, the default compute mode
        36 => model.memory_clock_khz,
        37 => model.memory_bus_bits,
        38 => model.l2_bytes,
        39 => model.multiprocessor_threads,
        41 | 115 => 1, // unified addressing, memory pools
        75 => model.capability.0,
        76 => model.capability.1,
        81 => model.max_shared_bytes + 1024, // shared memory of a multiprocessor
        97 => model.max_shared_bytes,
        106 => model.multiprocessor_blocks,
        111 => 1024, // shared memory reserved in each block
        _ => return None,
    })
}
