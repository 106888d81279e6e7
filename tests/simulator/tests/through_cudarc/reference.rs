//! Kernels compiled by Triton, against answers computed in float64.

use std::fs;
use std::path::Path;

use cudarc::driver::LaunchConfig;
use cudarc::nvrtc::Ptx;
use safetensors::SafeTensors;
use serde::Deserialize;

use crate::harness::{Gpu, simulate};

#[derive(Deserialize)]
struct Case {
    entry: String,
    grid: (u32, u32, u32),
    block: (u32, u32, u32),
    shared_bytes: u32,
    args: Vec<Option<String>>,
    tolerance: f64,
}

/// Returns the number of `mma` instructions that the case ran.
fn check(name: &str) -> u64 {
    let report = simulate(&[], || {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../fixtures/ptx").join(name);
        let file = fs::read(path.with_extension("safetensors")).unwrap();
        let tensors = SafeTensors::deserialize(&file).unwrap();
        let metadata = SafeTensors::read_metadata(&file).unwrap().1.metadata().clone().unwrap();
        let case: Case = serde_json::from_str(&metadata["launch"]).unwrap();
        let want: Vec<f32> = bytemuck::pod_collect_to_vec(tensors.tensor("out").unwrap().data());

        let gpu = Gpu::open();
        let out = gpu.stream.clone_htod(&vec![f32::NAN; want.len()]).unwrap();
        let mut inputs = Vec::new();
        let addresses = case.args.iter().map(|argument| match argument.as_deref() {
            None => 0,
            Some("out") => gpu.address(&out),
            Some(name) => {
                inputs.push(gpu.stream.clone_htod(tensors.tensor(name).unwrap().data()).unwrap());
                gpu.address(inputs.last().unwrap())
            }
        });
        let ptx = Ptx::from_src(fs::read_to_string(path.with_extension("ptx")).unwrap());
        let function = gpu.context.load_module(ptx).unwrap().load_function(&case.entry).unwrap();
        let (grid_dim, block_dim, shared_mem_bytes) = (case.grid, case.block, case.shared_bytes);
        let config = LaunchConfig { grid_dim, block_dim, shared_mem_bytes };
        gpu.launch_with(&function, config, &addresses.collect::<Vec<_>>()).unwrap();

        let got = gpu.stream.clone_dtoh(&out).unwrap();
        let error =
            norm(got.iter().zip(&want).map(|(got, want)| got - want)) / norm(want.iter().copied());
        // A NaN makes the comparison false.
        assert!(error <= case.tolerance, "the error is {error}");
    });
    report["kernels"].as_object().unwrap().values().map(|it| it["mma"].as_u64().unwrap()).sum()
}

fn norm(values: impl Iterator<Item = f32>) -> f64 {
    values.map(|value| f64::from(value).powi(2)).sum::<f64>().sqrt()
}

const PRODUCTS_PER_MMA: u64 = 16 * 8 * 16;

#[test]
fn matmul() {
    assert_eq!(check("matmul"), 128 * 64 * 160 / PRODUCTS_PER_MMA);
}

#[test]
fn matmul_with_f16_accumulators() {
    assert_eq!(check("matmul-f16-accumulate"), 128 * 64 * 160 / PRODUCTS_PER_MMA);
}

#[test]
fn attention() {
    // Two heads, and two products for each.
    assert_eq!(check("attention"), 2 * 2 * 128 * 128 * 64 / PRODUCTS_PER_MMA);
}

#[test]
fn normalisation_and_silu() {
    assert_eq!(check("norm-silu"), 0);
}
