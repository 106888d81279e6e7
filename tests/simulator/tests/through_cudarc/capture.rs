//! Stream capture and graphs.
#![allow(unsafe_code)]

use std::sync::Barrier;
use std::thread;

use cudarc::driver::sys::CUgraphInstantiate_flags;
use cudarc::driver::sys::CUresult::*;
use cudarc::driver::sys::CUstreamCaptureMode::{self, *};
use cudarc::driver::{CudaGraph, DriverError};

use crate::harness::{Gpu, assert_violation, block_of, simulate};
use crate::streams::INCREMENT;

fn end_capture(gpu: &Gpu) -> CudaGraph {
    let flags = CUgraphInstantiate_flags::CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH;
    gpu.stream.end_capture(flags).unwrap().unwrap()
}

#[test]
fn threads_capture_and_replay_graphs_side_by_side() {
    let report = simulate(&[], || {
        let all_capturing = Barrier::new(4);
        let replay = |times: u32| {
            let gpu = Gpu::open();
            let function = gpu.load(INCREMENT).unwrap();
            gpu.stream.begin_capture(CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
            gpu.launch(&function, block_of(1)).unwrap();
            all_capturing.wait();
            gpu.launch(&function, block_of(10)).unwrap();
            let graph = end_capture(&gpu);
            graph.upload().unwrap();
            assert_eq!(gpu.read().unwrap()[0], 0);
            (0..times).for_each(|_| graph.launch().unwrap());
            assert_eq!(gpu.read().unwrap()[0], 11 * times);
        };
        thread::scope(|scope| (1..=4).for_each(|times| drop(scope.spawn(move || replay(times)))));
    });
    assert_eq!(report["driver"]["graph_launches"], 10);
    assert_eq!(report["driver"]["direct_launches"], 0);
    assert_eq!(report["kernels"]["probe"]["launches"], 20);
}

#[test]
fn a_call_that_capture_forbids_fails() {
    type Call = fn(&Gpu) -> Result<(), DriverError>;
    simulate(&[], || {
        let calls: [(&str, Call); 7] = [
            ("cuStreamSynchronize", |gpu| gpu.stream.synchronize()),
            ("cuStreamSynchronize", |gpu| gpu.context.default_stream().synchronize()),
            ("cuCtxSynchronize", |gpu| gpu.context.synchronize()),
            ("cuMemAllocAsync", |gpu| gpu.stream.alloc_zeros::<u8>(1).map(drop)),
            // SAFETY: the memory is never read.
            ("cuMemHostAlloc", |gpu| unsafe { gpu.context.alloc_pinned::<u8>(1) }.map(drop)),
            ("cuMemcpyDtoHAsync", |gpu| gpu.read().map(drop)),
            ("cuEventSynchronize", |gpu| gpu.context.new_event(None)?.synchronize()),
        ];
        for (name, call) in calls {
            let gpu = Gpu::open();
            call(&gpu).unwrap();
            gpu.stream.begin_capture(CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
            let code = CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED;
            assert_violation(call(&gpu), code, &[name, "capture forbids"]);
        }
    });
}

#[test]
fn only_a_global_capture_restricts_other_threads() {
    simulate(&[], || {
        let wait_elsewhere = |mode: CUstreamCaptureMode| {
            let (gpu, other) = (Gpu::open(), Gpu::open());
            gpu.stream.begin_capture(mode).unwrap();
            let result = thread::spawn(move || other.stream.synchronize()).join().unwrap();
            result.map(|()| drop(end_capture(&gpu)))
        };
        wait_elsewhere(CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
        let refusal = wait_elsewhere(CU_STREAM_CAPTURE_MODE_GLOBAL);
        assert_violation(refusal, CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED, &["capture forbids"]);
    });
}

#[test]
fn a_capture_may_not_wait_for_work_outside_it() {
    simulate(&[], || {
        let gpu = Gpu::open();
        let outside = gpu.stream.record_event(None).unwrap();
        gpu.stream.begin_capture(CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
        gpu.stream.wait(&gpu.stream.record_event(None).unwrap()).unwrap();
        assert_violation(
            gpu.stream.wait(&outside),
            CUDA_ERROR_STREAM_CAPTURE_ISOLATION,
            &["boundary"],
        );
    });
}

#[test]
fn a_graph_may_not_outlive_its_module() {
    simulate(&[], || {
        let gpu = Gpu::open();
        let function = gpu.load(INCREMENT).unwrap();
        gpu.stream.begin_capture(CU_STREAM_CAPTURE_MODE_THREAD_LOCAL).unwrap();
        gpu.launch(&function, block_of(1)).unwrap();
        let graph = end_capture(&gpu);
        graph.launch().unwrap();
        drop(function);
        assert_violation(graph.launch(), CUDA_ERROR_INVALID_HANDLE, &["kernel probe", "unloaded"]);
    });
}
