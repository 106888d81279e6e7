//! Allocation, copies and fills.

use std::slice;

use super::{Out, put};
use crate::driver::{Handle, Host, Pinned};
use crate::error::Code;

export! {
    fn cuMemGetInfo_v2(free: Out<usize>, total: Out<usize>) in Handle::NULL, context {
        let (free_bytes, total_bytes) = context.memory_info();
        put(free, free_bytes).and(put(total, total_bytes))
    }

    fn cuMemAlloc_v2(address: Out<u64>, bytes: usize) in Handle::NULL, context {
        put(address, context.allocate(bytes, None)?)
    }

    fn cuMemAllocAsync(address: Out<u64>, bytes: usize, stream: Handle) in stream, context {
        put(address, context.allocate(bytes, Some(stream))?)
    }

    fn cuMemFree_v2(address: u64) in Handle::NULL, context {
        context.free(address, None)
    }

    fn cuMemFreeAsync(address: u64, stream: Handle) in stream, context {
        context.free(address, Some(stream))
    }

    fn cuMemHostAlloc(pointer: Out<*mut u8>, bytes: usize, _flags: u32) in Handle::NULL, context {
        put(pointer, context.allocate_pinned(bytes)?)
    }

    fn cuMemFreeHost(pointer: *mut u8) in Handle::NULL, context {
        context.free_pinned(pointer.addr())
    }

    fn cuMemcpyHtoDAsync_v2(to: u64, from: *const u8, bytes: usize, stream: Handle)
    in stream, context {
        let from = match Pinned::find(from.addr(), bytes) {
            Some(pinned) => Host::Pinned(pinned),
            None if from.is_null() => return Err(Code::InvalidValue.into()),
            // SAFETY: the caller lends `bytes` readable bytes for the length of the call.
            None => Host::Pageable(unsafe { slice::from_raw_parts(from, bytes) }),
        };
        context.upload(to, from, stream)
    }

    fn cuMemcpyDtoHAsync_v2(to: *mut u8, from: u64, bytes: usize, stream: Handle)
    in stream, context {
        let to = match Pinned::find(to.addr(), bytes) {
            Some(pinned) => Host::Pinned(pinned),
            None if to.is_null() => return Err(Code::InvalidValue.into()),
            // SAFETY: the caller lends `bytes` writable bytes for the length of the call, and they
            // are initialised before they become a slice.
            None => Host::Pageable(unsafe {
                to.write_bytes(0xFF, bytes);
                slice::from_raw_parts_mut(to, bytes)
            }),
        };
        context.download(to, from, stream)
    }

    fn cuMemcpyDtoDAsync_v2(to: u64, from: u64, bytes: usize, stream: Handle) in stream, context {
        context.copy(to, from, bytes, stream)
    }

    fn cuMemsetD8Async(to: u64, value: u8, bytes: usize, stream: Handle) in stream, context {
        context.fill(to, value, bytes, stream)
    }
}
