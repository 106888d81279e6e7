//! Streams, events and graphs.

use super::{Out, put};
use crate::driver::Handle;

export! {
    fn cuStreamCreate(stream: Out<Handle>, flags: u32) in Handle::NULL, context {
        put(stream, context.create_stream(flags)?)
    }

    fn cuStreamDestroy_v2(stream: Handle) in stream, context {
        context.destroy_stream(stream)
    }

    fn cuStreamSynchronize(stream: Handle) in stream, context {
        context.synchronise_stream(stream)
    }

    fn cuStreamWaitEvent(stream: Handle, event: Handle, _flags: u32) in stream, context {
        context.wait_for_event(stream, event)
    }

    fn cuEventCreate(event: Out<Handle>, flags: u32) in Handle::NULL, context {
        put(event, context.create_event(flags))
    }

    fn cuEventDestroy_v2(event: Handle) in event, context {
        context.destroy_event(event)
    }

    fn cuEventRecord(event: Handle, stream: Handle) in event, context {
        context.record_event(event, stream)
    }

    fn cuEventSynchronize(event: Handle) in event, context {
        context.synchronise_event(event)
    }

    fn cuEventQuery(event: Handle) in event, context {
        context.query_event(event)
    }

    fn cuEventElapsedTime(milliseconds: Out<f32>, start: Handle, end: Handle) in start, context {
        put(milliseconds, context.elapsed_milliseconds(start, end)?)
    }

    fn cuStreamBeginCapture_v2(stream: Handle, mode: u32) in stream, context {
        context.begin_capture(stream, mode)
    }

    fn cuStreamEndCapture(stream: Handle, graph: Out<Handle>) in stream, context {
        put(graph, context.end_capture(stream)?)
    }

    fn cuStreamIsCapturing(stream: Handle, status: Out<u32>) in stream, context {
        put(status, context.is_capturing(stream)?.into())
    }

    fn cuGraphInstantiateWithFlags(instance: Out<Handle>, graph: Handle, _flags: u64)
    in graph, context {
        put(instance, context.instantiate_graph(graph)?)
    }

    fn cuGraphDestroy(graph: Handle) in graph, context {
        context.destroy_graph(graph)
    }

    fn cuGraphExecDestroy(instance: Handle) in instance, context {
        context.destroy_graph(instance)
    }

    fn cuGraphUpload(instance: Handle, stream: Handle) in stream, context {
        context.upload_graph(instance, stream)
    }

    fn cuGraphLaunch(instance: Handle, stream: Handle) in stream, context {
        context.launch_graph(instance, stream)
    }
}
