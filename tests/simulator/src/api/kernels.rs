//! Modules, functions and launches.

use std::ffi::{CStr, c_char, c_int};
use std::slice;

use super::{Out, put};
use crate::driver::{Geometry, Handle, image};
use crate::error::{Code, Result};

/// A module's image, whose length the driver is never told. Of a cubin, only the magic.
///
/// # Safety
/// `start` points to a whole fatbin, a cubin, or text that ends in a zero, and that outlives `'a`.
unsafe fn image_bytes<'a>(start: *const u8) -> Result<&'a [u8]> {
    // SAFETY: the comparison stops at the first difference, and no magic holds a zero, so it never
    // passes the end of a text.
    let has = |magic: &[u8]| (0..magic.len()).all(|at| unsafe { *start.add(at) } == magic[at]);
    // SAFETY: each length below is one that the format of the image promises.
    let first = |length| unsafe { slice::from_raw_parts(start, length) };
    Ok(if has(image::FATBIN_MAGIC) {
        first(image::fatbin_length(first(image::PREFIX_BYTES))?)
    } else if has(image::ELF_MAGIC) {
        image::ELF_MAGIC
    } else {
        // SAFETY: any other image is text that ends in a zero.
        unsafe { CStr::from_ptr(start.cast()) }.to_bytes()
    })
}

export! {
    fn cuModuleLoadData(module: Out<Handle>, image: *const u8) in Handle::NULL, context {
        if image.is_null() {
            return Err(Code::InvalidValue.into());
        }
        // SAFETY: the caller lends an image for the length of the call.
        put(module, context.load_module(unsafe { image_bytes(image) }?)?)
    }

    fn cuModuleUnload(module: Handle) in module, context {
        context.unload_module(module)
    }

    fn cuModuleGetFunction(function: Out<Handle>, module: Handle, name: *const c_char)
    in module, context {
        if name.is_null() {
            return Err(Code::InvalidValue.into());
        }
        // SAFETY: the caller lends a C string for the length of the call.
        let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
        put(function, context.function(module, &name)?)
    }

    fn cuFuncGetAttribute(value: Out<u32>, attribute: u32, function: Handle) in function, context {
        put(value, context.function_attribute(function, attribute)?)
    }

    fn cuFuncSetAttribute(function: Handle, attribute: u32, value: c_int) in function, context {
        context.set_function_attribute(function, attribute, value)
    }

    fn cuLaunchKernel(
        function: Handle,
        grid_x: u32,
        grid_y: u32,
        grid_z: u32,
        block_x: u32,
        block_y: u32,
        block_z: u32,
        dynamic_shared_bytes: u32,
        stream: Handle,
        arguments: *const *const u8,
        extra: *const *const u8,
    ) in stream, context {
        let (grid, block) = ([grid_x, grid_y, grid_z], [block_x, block_y, block_z]);
        let geometry = Geometry { grid, block, dynamic_shared_bytes };
        context.launch(function, geometry, stream, |index, bytes| {
            if arguments.is_null() || !extra.is_null() {
                return Err(Code::InvalidValue.violation("arguments must come in kernelParams"));
            }
            // SAFETY: the caller passes one pointer for each of the kernel's parameters, to a value
            // of that parameter's size.
            unsafe { arguments.add(index).read().copy_to(bytes.as_mut_ptr(), bytes.len()) };
            Ok(())
        })
    }
}
