//! Asynchronous work completes no earlier than it must.
#![allow(unsafe_code)]

use cudarc::driver::PinnedHostSlice;
use cudarc::driver::sys::CUevent_flags::CU_EVENT_DEFAULT;
use cudarc::driver::sys::CUresult::CUDA_ERROR_NOT_READY;

use crate::harness::{Gpu, block_of, simulate};

pub const INCREMENT: &str = "red.global.add.u32 [%base], 1;";

fn pinned_word(gpu: &Gpu) -> PinnedHostSlice<u32> {
    // SAFETY: every bit pattern is a word.
    unsafe { gpu.context.alloc_pinned(1) }.unwrap()
}

#[test]
fn another_stream_sees_only_the_work_that_it_waits_for() {
    simulate(&[], || {
        let gpu = Gpu::open();
        let (function, other) = (gpu.load(INCREMENT).unwrap(), gpu.context.new_stream().unwrap());
        let seen = || other.clone_dtoh(&gpu.buffer).unwrap()[0];
        gpu.launch(&function, block_of(1)).unwrap();
        let event = gpu.stream.record_event(None).unwrap();
        gpu.launch(&function, block_of(1)).unwrap();
        assert_eq!(seen(), 0);
        other.wait(&event).unwrap();
        assert_eq!(seen(), 1);
        gpu.context.synchronize().unwrap();
        assert_eq!(seen(), 2);
    });
}

#[test]
fn a_download_to_pinned_memory_arrives_only_with_a_wait() {
    simulate(&[], || {
        let gpu = Gpu::open();
        let mut pinned = pinned_word(&gpu);
        // Through a plain slice, cudarc adds no wait of its own.
        let host = pinned.as_mut_slice().unwrap();
        gpu.stream.memcpy_dtoh(&gpu.buffer.slice(..1), host).unwrap();
        assert_eq!(pinned.as_slice().unwrap(), [!0]);
        gpu.stream.synchronize().unwrap();
        assert_eq!(pinned.as_slice().unwrap(), [0]);
    });
}

#[test]
fn an_upload_reads_pinned_memory_late_and_pageable_memory_at_once() {
    simulate(&[], || {
        let mut gpu = Gpu::open();
        let mut pinned = pinned_word(&gpu);
        for (host, want) in [(pinned.as_mut_slice().unwrap(), 2), (&mut [0], 1)] {
            host[0] = 1;
            gpu.stream.memcpy_htod(host, &mut gpu.buffer).unwrap();
            host[0] = 2;
            assert_eq!(gpu.read().unwrap()[0], want);
        }
    });
}

#[test]
fn an_event_is_not_ready_until_somebody_asks() {
    simulate(&[], || {
        let gpu = Gpu::open();
        let [start, end] =
            [(); 2].map(|()| gpu.stream.record_event(Some(CU_EVENT_DEFAULT)).unwrap());
        // SAFETY: the event is alive.
        let query = || unsafe { cudarc::driver::result::event::query(end.cu_event()) };
        assert_eq!(query().unwrap_err().0, CUDA_ERROR_NOT_READY);
        query().unwrap();
        assert!(start.elapsed_ms(&end).unwrap().is_finite());
    });
}

#[test]
fn copies_and_fills_take_any_alignment() {
    simulate(&[], || {
        let stream = Gpu::open().stream;
        let mut want: Vec<u8> = (0..40).collect();
        let mut buffer = stream.clone_htod(&want).unwrap();
        for (start, end) in [(1, 2), (3, 18), (4, 7), (22, 40)] {
            let bytes: Vec<u8> = (100..).take(end - start).collect();
            stream.memcpy_htod(&bytes, &mut buffer.slice_mut(start..end)).unwrap();
            assert_eq!(stream.clone_dtoh(&buffer.slice(start..end)).unwrap(), bytes);
            want[start..end].copy_from_slice(&bytes);
        }
        stream.memset_zeros(&mut buffer.slice_mut(9..14)).unwrap();
        want[9..14].fill(0);
        assert_eq!(stream.clone_dtoh(&buffer).unwrap(), want);
    });
}
