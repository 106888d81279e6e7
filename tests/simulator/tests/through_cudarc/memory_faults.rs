//! Fresh memory, bounds and alignment.
#![allow(unsafe_code)]

use cudarc::driver::result::memset_d8_async;
use cudarc::driver::sys::CUresult::*;

use crate::harness::{Gpu, assert_caught, assert_violation, block_of, simulate};

#[test]
fn fresh_global_memory_holds_nans() {
    simulate(&[], || {
        let gpu = Gpu::open();
        // SAFETY: every bit pattern is a byte.
        let fresh = unsafe { gpu.stream.alloc::<u8>(1001) }.unwrap();
        assert_eq!(gpu.stream.clone_dtoh(&fresh).unwrap(), [0xFF; 1001]);
    });
}

#[test]
fn every_block_finds_nans_in_shared_memory_and_unwritten_registers() {
    simulate(&[], || {
        let body = "ld.shared.u32 %r0, [dynamic];
            and.b32 %r0, %r0, %r1;
            mov.u32 %r1, %ctaid.x;
            st.shared.u32 [dynamic], %r1;
            mad.wide.u32 %d0, %r1, 4, %base;
            st.global.u32 [%d0], %r0;";
        let mut config = block_of(1);
        config.grid_dim.0 = 256;
        assert_eq!(Gpu::open().run(body, config).unwrap(), [!0; 256]);
    });
}

#[test]
fn out_of_bounds_accesses_fail() {
    simulate(&[], || {
        for (body, offsets) in [
            ("ld.global.u32 %r0, [%own+$]; // here", ["772", "768"]),
            ("st.global.u8 [%base+$], %h0; // here", ["-1", "0"]),
            ("ld.u32 %r0, [$]; // here", ["0", "%base"]),
            ("atom.global.add.u32 %r0, [%base+$], 1; // here", ["1024", "1020"]),
            ("st.shared.u32 [%word+$], 1; // here", ["772", "768"]),
            ("ld.shared.u32 %r0, [%word+$]; // here", ["-4", "0"]),
            ("ld.param.u32 %r0, [buffer+$]; // here", ["8", "4"]),
            ("ld.const.u32 %r0, [table+$]; // here", ["8", "4"]),
            ("ldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r0}, [%chunk+$]; // here", ["400", "384"]),
            ("cp.async.cg.shared.global [%chunk], [%base+1024], 16, $; // here", ["1", "0"]),
            ("cp.async.cg.shared.global [%chunk+$], [%base], 16; // here", ["16", "0"]),
        ] {
            assert_caught(body, offsets, CUDA_ERROR_ILLEGAL_ADDRESS, "out-of-bounds");
        }
    });
}

#[test]
fn misaligned_accesses_fail() {
    simulate(&[], || {
        for (body, offsets) in [
            ("ld.global.v4.u32 {%r0, %r1, %r2, %r3}, [%base+$]; // here", ["8", "16"]),
            ("st.global.u16 [%own+$], %h0; // here", ["1", "2"]),
            ("ld.shared.u64 %d0, [dynamic+$]; // here", ["4", "8"]),
            ("ldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r0}, [%chunk+$]; // here", ["8", "16"]),
            ("cp.async.cg.shared.global [%chunk], [%base+$], 16, 4; // here", ["8", "16"]),
        ] {
            assert_caught(body, offsets, CUDA_ERROR_MISALIGNED_ADDRESS, "misaligned");
        }
    });
}

#[test]
fn use_after_free_fails() {
    simulate(&[], || {
        let gpu = Gpu::open();
        let function = gpu.load("ld.global.u32 %r0, [%base];").unwrap();
        let buffer = gpu.stream.alloc_zeros::<u32>(1).unwrap();
        let address = [gpu.address(&buffer)];
        // A free waits for its turn in the stream.
        gpu.launch_with(&function, block_of(1), &address).unwrap();
        drop(buffer);
        gpu.stream.synchronize().unwrap();

        let _successor = gpu.stream.alloc_zeros::<u32>(1).unwrap();
        gpu.launch_with(&function, block_of(1), &address).unwrap();
        let phrases = ["kernel probe", "use after free"];
        assert_violation(gpu.stream.synchronize(), CUDA_ERROR_ILLEGAL_ADDRESS, &phrases);
    });
}

#[test]
fn a_fill_past_the_end_fails() {
    simulate(&[], || {
        let gpu = Gpu::open();
        // SAFETY: the simulator checks the range.
        let fill = |bytes| unsafe {
            memset_d8_async(gpu.address(&gpu.buffer), 1, bytes, gpu.stream.cu_stream())
        };
        fill(1024).unwrap();
        assert_violation(
            fill(1025),
            CUDA_ERROR_INVALID_VALUE,
            &["cuMemsetD8Async", "out-of-bounds"],
        );
    });
}
