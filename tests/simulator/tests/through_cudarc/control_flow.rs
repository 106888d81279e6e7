//! Divergence, reconvergence, and the instructions that threads execute together.

use cudarc::driver::LaunchConfig;
use cudarc::driver::sys::CUresult::*;

use crate::harness::{Gpu, assert_caught, block_of, simulate};

/// Asserts that `body` leaves `want(thread)` in `%r0`, in each of 64 threads.
#[track_caller]
fn assert_threads(body: &str, want: impl Fn(u32) -> u32) {
    let got = Gpu::open().run(&format!("{body} st.global.u32 [%own], %r0;"), block_of(64)).unwrap();
    assert_eq!(got[..64], (0..64).map(want).collect::<Vec<_>>(), "{body}");
}

#[test]
fn lanes_leave_a_loop_at_different_times_and_meet_at_a_shuffle() {
    simulate(&[], || {
        let body = "mov.u32 %r0, 0; mov.u32 %r1, %tid32;
            again: add.u32 %r0, %r0, %r1;
            sub.u32 %r1, %r1, 1;
            setp.gt.s32 %p0, %r1, 0;
            @%p0 bra again;
            shfl.sync.bfly.b32 %r0, %r0, 31, 31, -1;";
        assert_threads(body, |thread| (0..=thread ^ 31).sum());
    });
}

#[test]
fn shuffles_and_votes_follow_their_definitions() {
    simulate(&[], || {
        assert_threads("shfl.sync.up.b32 %r0, %tid32, 3, 0, -1;", |t| {
            if t % 32 < 3 { t } else { t - 3 }
        });
        assert_threads("shfl.sync.down.b32 %r0, %tid32, 2, 0x181F, -1;", |t| {
            if t % 8 < 6 { t + 2 } else { t }
        });
        assert_threads("shfl.sync.idx.b32 %r0, %tid32, 5, 0x1C1F, -1;", |t| t / 4 * 4 + 1);
        let in_range = "shfl.sync.down.b32 %r1|%p0, %tid32, 1, 31, -1; selp.u32 %r0, 1, 0, %p0;";
        assert_threads(in_range, |t| (t % 32 != 31).into());

        let vote = |text| format!("setp.lt.u32 %p0, %tid32, 35; {text}; selp.u32 %r0, 1, 0, %p1;");
        assert_threads(&vote("vote.sync.all.pred %p1, %p0, -1"), |t| (t < 32).into());
        assert_threads(&vote("vote.sync.any.pred %p1, !%p0, -1"), |t| (t >= 32).into());
        assert_threads(&vote("bar.red.or.pred %p1, 0, !%p0"), |_| 1);
        assert_threads(&vote("bar.red.and.pred %p1, 0, %p0"), |_| 0);
        let ballot = "setp.lt.u32 %p0, %tid32, 35; vote.sync.ballot.b32 %r0, %p0, -1;";
        assert_threads(ballot, |t| if t < 32 { !0 } else { 7 });
    });
}

#[test]
fn a_barrier_does_not_wait_for_threads_that_have_returned() {
    simulate(&[], || {
        let body = "setp.lt.u32 %p0, %tid32, 20;
            @!%p0 bra done;
            bar.red.popc.u32 %r0, 0, %p0;
            st.global.u32 [%own], %r0;
            done: ret;";
        assert_threads(body, |thread| if thread < 20 { 20 } else { 0 });
    });
}

#[test]
fn a_divergent_barrier_fails() {
    simulate(&[], || {
        let lanes = "setp.lt.u32 %p0, %tid32, $;
            @%p0 bar.sync 0; // here
            @!%p0 bar.sync 0;";
        let warps = "setp.lt.u32 %p0, %tid32, $;
            @%p0 bar.sync 0;
            @!%p0 bar.sync 0; // here";
        assert_caught(lanes, ["16", "64"], CUDA_ERROR_ILLEGAL_INSTRUCTION, "divergent barrier");
        assert_caught(warps, ["32", "64"], CUDA_ERROR_ILLEGAL_INSTRUCTION, "divergent barrier");
    });
}

#[test]
fn a_collective_instruction_with_missing_lanes_fails() {
    simulate(&[], || {
        let mma = "mma.sync.aligned.m16n8k16.row.col.f16.f16.f16.f16 \
            {%r0, %r1}, {%r2, %r2, %r2, %r2}, {%r3, %r3}, {0, 0};";
        let ldmatrix = "ldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r0}, [dynamic];";
        let shuffle = "shfl.sync.bfly.b32 %r0, %r0, 16, 31, -1;";
        for instruction in [mma, ldmatrix, shuffle] {
            let body = format!("setp.ge.u32 %p0, %tid32, $; @%p0 ret; {instruction} // here");
            assert_caught(&body, ["48", "32"], CUDA_ERROR_ILLEGAL_INSTRUCTION, "missing lanes");
        }
        let body = "setp.lt.u32 %p0, %tid32, 16;
            @%p0 vote.sync.ballot.b32 %r0, %p0, $; // here
            bar.sync 0;";
        assert_caught(body, ["-1", "0xFFFF"], CUDA_ERROR_ILLEGAL_INSTRUCTION, "missing lanes");
        assert_caught(body, ["0xFF", "0xFFFF"], CUDA_ERROR_ILLEGAL_INSTRUCTION, "own member mask");
    });
}

#[test]
fn an_unknown_instruction_fails_even_if_it_is_never_reached() {
    simulate(&[], || {
        for broken in ["frob.u32", "add.cc.u32", "add.bf16x2"] {
            let body = "ret; $ %r0, %r1, %r2; // here";
            assert_caught(body, [broken, "add.u32"], CUDA_ERROR_INVALID_PTX, broken);
        }
        assert_caught("$ trap; // here", ["", "ret;"], CUDA_ERROR_LAUNCH_FAILED, "trap");
    });
}

#[test]
fn the_last_block_to_arrive_sees_every_other_blocks_data() {
    simulate(&[], || {
        let body = "mad.lo.u32 %r0, %ctaid.z, %nctaid.y, %ctaid.y;
            mad.lo.u32 %r0, %r0, %nctaid.x, %ctaid.x;
            cvt.u64.u32 %d0, %r0;
            add.u64 %d0, %d0, %base;
            st.global.u8 [%d0+8], %r0;
            membar.gl;
            atom.global.inc.u32 %r1, [%base], 239;
            setp.ne.u32 %p0, %r1, 239;
            @%p0 ret;
            mov.u32 %r2, 0;
            next: cvt.u64.u32 %d0, %r1;
            add.u64 %d0, %d0, %base;
            ld.volatile.global.u8 %r3, [%d0+8];
            add.u32 %r2, %r2, %r3;
            sub.u32 %r1, %r1, 1;
            setp.ge.s32 %p0, %r1, 0;
            @%p0 bra next;
            red.global.add.u32 [%base+4], %r2;";
        let config = LaunchConfig { grid_dim: (8, 6, 5), ..block_of(1) };
        assert_eq!(Gpu::open().run(body, config).unwrap()[..2], [0, (0..240).sum()]);
    });
}
