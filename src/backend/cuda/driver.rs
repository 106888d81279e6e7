//! All contact with the CUDA driver.
#![allow(unsafe_code)]

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use cudarc::driver::sys::{self, CUdevice_attribute, CUfunction_attribute, CUresult};
use cudarc::driver::{
    CudaContext, CudaFunction, CudaGraph, CudaModule, CudaStream, DriverError, result,
};
use cudarc::nvrtc::Ptx;

use super::card::Card;
use super::launch::{Address, BUILT_ARCHITECTURES, Kernel, Launch, Module};
use crate::error::{Error, ErrorKind, Result};

/// Above this, a kernel must opt in to its dynamic shared memory.
const DEFAULT_SHARED_BYTES: usize = 48 << 10;

/// A card, with the one stream that all our work on it goes through.
pub struct Gpu {
    context: Arc<CudaContext>,
    stream: Arc<CudaStream>,
    card: Card,
    kernels: Mutex<Kernels>,
}

#[derive(Default)]
struct Kernels {
    modules: HashMap<Module, Arc<CudaModule>>,
    /// With the dynamic shared memory that each may use.
    functions: HashMap<Kernel, (CudaFunction, usize)>,
}

fn unavailable(cause: impl std::fmt::Display, remedy: &str) -> Error {
    Error::new(ErrorKind::Device, cause, format!("{remedy}, or use --device cpu"))
}

/// The number of cards, which is at least one.
pub fn card_count() -> Result<usize> {
    if BUILT_ARCHITECTURES.is_empty() {
        let remedy = "build it again with NVCC or CUDA_HOME set";
        return Err(unavailable(
            "this cddb was built without nvcc, so it has no CUDA kernels",
            remedy,
        ));
    }
    // SAFETY: this loads the driver library, whose initialisers we trust as any CUDA program does.
    if !unsafe { sys::is_culib_present() } {
        return Err(unavailable("no NVIDIA driver (libcuda) was found", "install the driver"));
    }
    match CudaContext::device_count() {
        Ok(0) | Err(DriverError(CUresult::CUDA_ERROR_NO_DEVICE)) => {
            Err(unavailable("the driver sees no card", "check nvidia-smi and CUDA_VISIBLE_DEVICES"))
        }
        count => Ok(count? as usize),
    }
}

impl Gpu {
    pub fn open(ordinal: usize) -> Result<Self> {
        let count = card_count()?;
        if ordinal >= count {
            let cause = format!("there is no cuda:{ordinal}");
            return Err(unavailable(cause, &format!("choose a card up to cuda:{}", count - 1)));
        }
        let context = CudaContext::new(ordinal)?;
        let name = context.name()?;
        let (major, minor) = context.compute_capability()?;
        if major < 8 {
            let cause =
                format!("{name} has compute capability {major}.{minor}, and the kernels need 8.0");
            return Err(unavailable(cause, "use a card from Ampere on"));
        }
        // SAFETY: we make no `CudaSlice`, and one stream orders all use of our allocations.
        unsafe { context.disable_event_tracking() };
        let multiprocessors =
            context.attribute(CUdevice_attribute::CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT)?;
        let card = Card { name, multiprocessors: multiprocessors as usize };
        let gpu = Self { stream: context.new_stream()?, context, card, kernels: Mutex::default() };
        // A driver too old for our kernels should show now, while another device can be chosen.
        gpu.module(&mut gpu.lock_kernels().modules, Module::Conv)?;
        Ok(gpu)
    }

    pub fn ordinal(&self) -> usize {
        self.context.ordinal()
    }

    pub fn card(&self) -> &Card {
        &self.card
    }

    pub fn free_bytes(&self) -> Result<usize> {
        Ok(self.context.mem_get_info()?.0)
    }

    pub fn allocate(&self, bytes: usize) -> Result<Allocation> {
        self.context.bind_to_thread()?;
        // SAFETY: the context is current, and device memory is never read as a Rust value.
        let address = unsafe { result::malloc_sync(bytes.max(1)) }?;
        Ok(Allocation { stream: self.stream.clone(), address, bytes })
    }

    pub fn upload(&self, bytes: &[u8]) -> Result<Allocation> {
        let allocation = self.allocate(bytes.len())?;
        allocation.write(0, bytes)?;
        Ok(allocation)
    }

    /// Records `launches` as a graph, which keeps `operands` alive. Lowering guarantees that the
    /// launches address nothing else.
    pub fn capture(&self, launches: &[Launch], operands: Vec<Arc<Allocation>>) -> Result<Graph> {
        // Loading a module is forbidden during capture.
        let functions = launches.iter().map(|launch| self.function(launch));
        let functions = functions.collect::<Result<Vec<_>>>()?;
        self.stream.begin_capture(sys::CUstreamCaptureMode::CU_STREAM_CAPTURE_MODE_THREAD_LOCAL)?;
        let recorded =
            launches.iter().zip(&functions).try_for_each(|(launch, f)| self.enqueue(launch, f));
        let graph = self.stream.end_capture(sys::CUgraphInstantiate_flags_enum(0));
        recorded?;
        let graph = graph?
            .ok_or_else(|| unavailable("the driver captured no graph", "update the driver"))?;
        graph.upload()?;
        Ok(Graph { graph, _operands: operands })
    }

    fn enqueue(&self, launch: &Launch, function: &CudaFunction) -> Result<(), DriverError> {
        let [x, y, z] = launch.geometry.grid.map(|size| size as u32);
        let [columns, rows] = launch.geometry.block.map(|size| size as u32);
        let mut parameters = [launch.arguments.as_ptr().cast_mut().cast()];
        // SAFETY: each kernel takes one struct, `arguments` holds its twin, and the driver copies
        // it before returning. The simulator checks every access that the kernels make with it.
        unsafe {
            result::launch_kernel(
                function.cu_function(),
                (x, y, z),
                (columns, rows, 1),
                launch.geometry.shared_bytes as u32,
                self.stream.cu_stream(),
                &mut parameters,
            )
        }
    }

    fn lock_kernels(&self) -> MutexGuard<'_, Kernels> {
        self.kernels.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn module(
        &self,
        loaded: &mut HashMap<Module, Arc<CudaModule>>,
        module: Module,
    ) -> Result<Arc<CudaModule>> {
        Ok(match loaded.entry(module) {
            Entry::Occupied(entry) => entry.get().clone(),
            Entry::Vacant(entry) => entry
                .insert(self.context.load_module(Ptx::from_binary(module.image().to_vec()))?)
                .clone(),
        })
    }

    fn function(&self, launch: &Launch) -> Result<CudaFunction> {
        let Kernels { modules, functions } = &mut *self.lock_kernels();
        let (function, allowed) = match functions.entry(launch.kernel) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let module = self.module(modules, launch.kernel.module)?;
                entry.insert((module.load_function(launch.kernel.name)?, DEFAULT_SHARED_BYTES))
            }
        };
        let needed = launch.geometry.shared_bytes;
        if needed > *allowed {
            let limit = CUfunction_attribute::CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
            function.set_attribute(limit, needed as i32)?;
            *allowed = needed;
        }
        Ok(function.clone())
    }
}

/// Device memory. It comes straight from the driver, not from a pool, so that freeing it shows in
/// [`Gpu::free_bytes`] at once.
pub struct Allocation {
    stream: Arc<CudaStream>,
    address: Address,
    bytes: usize,
}

impl Allocation {
    pub fn address(&self) -> Address {
        self.address
    }

    fn span(&self, offset: usize, bytes: usize) -> Result<Address> {
        assert!(offset + bytes <= self.bytes, "a copy leaves its allocation");
        self.stream.context().bind_to_thread()?;
        Ok(self.address + offset as u64)
    }

    /// Queues a copy behind the stream's earlier work.
    pub fn write(&self, offset: usize, bytes: &[u8]) -> Result<()> {
        let target = self.span(offset, bytes.len())?;
        // SAFETY: the range is checked, and the driver stages pageable memory before it returns.
        Ok(unsafe { result::memcpy_htod_async(target, bytes, self.stream.cu_stream()) }?)
    }

    /// Waits for the stream.
    pub fn read(&self, offset: usize, bytes: &mut [u8]) -> Result<()> {
        let source = self.span(offset, bytes.len())?;
        // SAFETY: the range is checked, and `bytes` stays borrowed until the stream is idle.
        unsafe { result::memcpy_dtoh_async(bytes, source, self.stream.cu_stream()) }?;
        Ok(self.stream.synchronize()?)
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // After a card is lost both calls fail, and its memory goes with its context.
        let _ = self.stream.synchronize();
        // SAFETY: we own the address, the context is current and the stream no longer uses it.
        let _ = unsafe { result::free_sync(self.address) };
    }
}

pub struct Graph {
    graph: CudaGraph,
    _operands: Vec<Arc<Allocation>>,
}

// SAFETY: the driver lets any thread use a graph, one at a time, and `Graph` is not `Sync`.
unsafe impl Send for Graph {}

impl Graph {
    pub fn launch(&self) -> Result<()> {
        Ok(self.graph.launch()?)
    }
}

impl From<DriverError> for Error {
    fn from(error: DriverError) -> Self {
        let name =
            error.error_name().map_or("an unknown error".into(), |name| name.to_string_lossy());
        match error.0 {
            CUresult::CUDA_ERROR_OUT_OF_MEMORY => Error::new(
                ErrorKind::OutOfMemory,
                "the card is out of memory",
                "use a smaller picture or batch",
            ),
            CUresult::CUDA_ERROR_NO_BINARY_FOR_GPU
            | CUresult::CUDA_ERROR_INVALID_IMAGE
            | CUresult::CUDA_ERROR_UNSUPPORTED_PTX_VERSION => unavailable(
                format!("the driver cannot load the kernels of this build ({name})"),
                "update the driver, build with a toolkit as old as it",
            ),
            _ => unavailable(
                format!("the CUDA driver reports {name}"),
                "check the card with nvidia-smi",
            ),
        }
    }
}
