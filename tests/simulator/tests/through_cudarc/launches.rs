//! Module images, and the limits on a launch.

use cudarc::driver::LaunchConfig;
use cudarc::driver::sys::CUfunction_attribute::{self, *};
use cudarc::driver::sys::CUresult::*;
use cudarc::nvrtc::Ptx;

use crate::harness::{Gpu, assert_violation, block_of, module, simulate};

const MAX_SHARED: CUfunction_attribute = CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES;
const PAST_A_LIMIT: &[&str] = &["kernel probe", "PTX line 6", "past a limit"];

#[test]
fn a_launch_past_a_limit_fails() {
    simulate(&[], || {
        let grid = |grid_dim| LaunchConfig { grid_dim, ..block_of(1) };
        let block = |block_dim| LaunchConfig { block_dim, ..block_of(1) };
        let shared = |shared_mem_bytes| LaunchConfig { shared_mem_bytes, ..block_of(1) };
        for (broken, mended) in [
            (grid((0, 1, 1)), grid((1, 1, 1))),
            (grid((1, 65536, 1)), grid((1, 65535, 1))),
            (block((1, 1, 65)), block((1, 1, 64))),
            (block((43, 2, 3)), block((42, 2, 3))),
            (shared((47 << 10) + 1), shared(47 << 10)),
        ] {
            let gpu = Gpu::open();
            let function = gpu.load(".shared .align 4 .b8 fixed[1024];").unwrap();
            gpu.launch(&function, mended).unwrap();
            gpu.stream.synchronize().unwrap();
            assert_violation(gpu.launch(&function, broken), CUDA_ERROR_INVALID_VALUE, PAST_A_LIMIT);
        }
    });
}

#[test]
fn an_opt_in_reaches_the_cards_maximum_and_no_further() {
    simulate(&[("CDDB_SIM_CARDS", "rtx3090,a100")], || {
        for (card, limit) in [(0, 99 << 10), (1, 163 << 10)] {
            let gpu = Gpu::open_card(card);
            let function = gpu.load(&format!("st.shared.u8 [dynamic+{}], 1;", limit - 1)).unwrap();
            function.set_attribute(MAX_SHARED, limit).unwrap();
            let config = LaunchConfig { shared_mem_bytes: limit as u32, ..block_of(1) };
            gpu.launch(&function, config).unwrap();
            gpu.stream.synchronize().unwrap();
            let refusal = function.set_attribute(MAX_SHARED, limit + 1);
            assert_violation(refusal, CUDA_ERROR_INVALID_VALUE, PAST_A_LIMIT);
        }
    });
}

/// A fatbin as nvcc lays it out, from each entry's kind, architecture and payload.
fn fatbin(entries: &[(u32, u32, &[u8])]) -> Vec<u8> {
    let mut body = Vec::new();
    for &(kind, architecture, payload) in entries {
        let padded = (payload.len() + 1).next_multiple_of(8);
        let mut header = [0_u32; 16];
        [header[0], header[1], header[2], header[7]] =
            [0x0101_0000 | kind, 64, padded as u32, architecture];
        body.extend(bytemuck::bytes_of(&header));
        body.extend(payload.iter().chain(&[0; 8]).take(padded));
    }
    [bytemuck::bytes_of(&[0xBA55_ED50, 0x0010_0001, body.len() as u32, 0]), &body].concat()
}

#[test]
fn a_fatbin_gives_the_newest_ptx_that_suits_the_card() {
    simulate(&[("CDDB_SIM_CARDS", "rtx3090,a100")], || {
        let cubin = &b"\x7fELF\x02\x01\x01"[..];
        let [sm80, sm86, sm90] = [80, 86, 90].map(|it| module(&format!("st.u32 [%base], {it};")));
        let entries = [
            (2, 86, cubin),
            (1, 80, sm80.as_bytes()),
            (1, 86, sm86.as_bytes()),
            (1, 90, sm90.as_bytes()),
        ];
        for (card, want) in [(0, 86), (1, 80)] {
            let gpu = Gpu::open_card(card);
            let load = |image| gpu.context.load_module(Ptx::from_binary(image));
            for unsuitable in [cubin.to_vec(), fatbin(&entries[..1]), fatbin(&entries[3..])] {
                assert_eq!(load(unsuitable).unwrap_err().0, CUDA_ERROR_NO_BINARY_FOR_GPU);
            }
            let module = load(fatbin(&entries)).unwrap();
            assert_eq!(module.load_function("absent").unwrap_err().0, CUDA_ERROR_NOT_FOUND);
            gpu.launch(&module.load_function("probe").unwrap(), block_of(1)).unwrap();
            assert_eq!(gpu.read().unwrap()[0], want);
        }
    });
}
