//! Races in shared memory, and the rules of `cp.async`.

use cudarc::driver::sys::CUresult::CUDA_ERROR_LAUNCH_FAILED;

use crate::harness::{Gpu, assert_caught, block_of, simulate};

const BLOCK: &str = "bar.sync 0;";
const WARP: &str = "bar.warp.sync -1;";
const RACE: &str = "shared memory race";
const EARLY: &str = "before its wait";

#[track_caller]
fn assert_race(body: &str, variants: [&str; 2], phrase: &str) {
    assert_caught(body, variants, CUDA_ERROR_LAUNCH_FAILED, phrase);
}

#[test]
fn warps_are_ordered_only_by_a_block_barrier() {
    simulate(&[], || {
        let read_and_write = "xor.b32 %r0, %word, 128;
            st.shared.u32 [%word], %tid32; $ ld.shared.u32 %r1, [%r0]; // here";
        let write_and_read = "xor.b32 %r0, %word, 128;
            ld.shared.u32 %r1, [%r0]; $ st.shared.u32 [%word], %tid32; // here";
        let two_writes = "xor.b32 %r0, %word, 128;
            st.shared.u32 [%word], %tid32; $ st.shared.u32 [%r0], %tid32; // here";
        let one_of_many_readers_writes = "ld.shared.u32 %r1, [dynamic]; $
            setp.eq.u32 %p0, %tid32, 63;
            @%p0 st.shared.u32 [dynamic], 1; // here";
        for body in [read_and_write, write_and_read, two_writes, one_of_many_readers_writes] {
            assert_race(body, [WARP, BLOCK], RACE);
        }
    });
}

#[test]
fn lanes_are_ordered_only_by_a_barrier_that_holds_both() {
    simulate(&[], || {
        let body = "xor.b32 %r0, %word, 64;
            st.shared.u32 [%word], %tid32; $
            ld.shared.u32 %r1, [%r0]; // here";
        let by_parity = "and.b32 %r2, %tid32, 1; shl.b32 %r2, 0x55555555, %r2; bar.warp.sync %r2;";
        let by_half = "and.b32 %r2, %tid32, 16; shl.b32 %r2, 0xFFFF, %r2; bar.warp.sync %r2;";
        assert_race(body, ["", WARP], RACE);
        assert_race(body, ["shfl.sync.bfly.b32 %r2, %r0, 1, 31, -1;", BLOCK], RACE);
        assert_race(body, [by_half, by_parity], RACE);

        let matrix = "st.shared.v4.u32 [%chunk], {1, 2, 3, 4}; $
            ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%r0, %r1, %r2, %r3}, [%chunk]; // here";
        assert_race(matrix, ["", WARP], RACE);
    });
}

#[test]
fn narrow_neighbours_do_not_race_but_overlaps_do() {
    simulate(&[], || {
        for (bits, bytes) in [(8, 1), (16, 2), (32, 4), (64, 8)] {
            let body = format!(
                "ld.shared.v4.u32 {{%r0, %r1, %r2, %r3}}, [%chunk]; {BLOCK}
                mul.lo.u32 %r4, %tid32, {bytes};
                st.shared.u{bits} [%r4], %own;
                ld.shared.u{bits} %d0, [%r4]; $
                ld.shared.v4.u32 {{%r0, %r1, %r2, %r3}}, [dynamic]; // here
                {BLOCK} st.shared.v4.u32 [%chunk], {{1, 2, 3, 4}};"
            );
            assert_race(&body, ["", BLOCK], RACE);
        }
        let byte_of_a_wide_write = "st.shared.v4.u32 [%chunk], {1, 2, 3, 4};
            xor.b32 %r0, %chunk, $;
            ld.shared.u8 %r1, [%r0]; // here";
        assert_race(byte_of_a_wide_write, ["31", "15"], RACE);
    });
}

#[test]
fn threads_may_store_together_only_the_same_value() {
    simulate(&[], || assert_race("st.shared.u32 [dynamic], $; // here", ["%tid32", "7"], RACE));
}

#[test]
fn copied_data_needs_the_wait_for_its_group() {
    simulate(&[], || {
        let two_groups = "cp.async.ca.shared.global [%word], [%own], 4;
            cp.async.commit_group;
            cp.async.ca.shared.global [%word+256], [%own], 4;
            cp.async.commit_group; $
            ld.shared.u32 %r0, [%word]; // here
            st.shared.u32 [%word], 1;";
        assert_race(two_groups, [BLOCK, "cp.async.wait_all;"], EARLY);
        assert_race(two_groups, ["cp.async.wait_group 2;", "cp.async.wait_group 1;"], EARLY);

        let uncommitted = "cp.async.cg.shared.global [%chunk], [%base], 16; $
            cp.async.wait_group 0;
            st.shared.u16 [%chunk+2], 0; // here";
        assert_race(uncommitted, ["", "cp.async.commit_group;"], EARLY);
    });
}

#[test]
fn other_threads_need_a_barrier_after_the_wait() {
    simulate(&[], || {
        let body = "cp.async.cg.shared.global [%chunk], [%base], 16;
            xor.b32 %r0, %chunk, 16; $
            ld.shared.u32 %r1, [%r0]; // here";
        assert_race(
            body,
            ["bar.sync 0; cp.async.wait_all;", "cp.async.wait_all; bar.sync 0;"],
            RACE,
        );
    });
}

#[test]
fn a_copy_may_not_overwrite_what_another_warp_reads() {
    simulate(&[], || {
        let body = "and.b32 %r0, %chunk, 511;
            ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%r0, %r1, %r2, %r3}, [%r0]; $
            xor.b32 %r0, %chunk, 512;
            cp.async.cg.shared.global [%r0], [%base], 16; // here";
        assert_race(body, [WARP, BLOCK], RACE);
    });
}

#[test]
fn a_copy_left_in_flight_does_not_trouble_the_next_block() {
    simulate(&[], || {
        let body = "ld.shared.u32 %r0, [%word];
            st.global.u32 [%own+512], %r0;
            cp.async.ca.shared.global [%word], [%own], 4;";
        let mut config = block_of(64);
        config.grid_dim.1 = 200;
        assert_eq!(Gpu::open().run(body, config).unwrap()[128..192], [!0; 64]);
    });
}
