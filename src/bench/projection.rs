//! A roofline projection: a bound from data sheets, not a measurement.

use serde::Serialize;

use crate::backend::cuda::{Card, Cost, Precision};
use crate::plan::Plan;

/// NVIDIA's published figures for one card.
pub struct DataSheet {
    name: &'static str,
    multiprocessors: usize,
    shared_kib: usize,
    /// Dense f16 products, added up in f32 and in f16.
    tflops: [f64; 2],
    gigabytes_per_second: f64,
}

#[rustfmt::skip]
pub const DATA_SHEETS: [DataSheet; 5] = [
    DataSheet { name: "RTX 3090", multiprocessors: 82, shared_kib: 100, tflops: [71.0, 142.0], gigabytes_per_second: 936.0 },
    DataSheet { name: "RTX 4090", multiprocessors: 128, shared_kib: 100, tflops: [165.0, 330.0], gigabytes_per_second: 1008.0 },
    DataSheet { name: "A100 SXM 80GB", multiprocessors: 108, shared_kib: 164, tflops: [312.0; 2], gigabytes_per_second: 2039.0 },
    DataSheet { name: "L40S", multiprocessors: 142, shared_kib: 100, tflops: [362.0; 2], gigabytes_per_second: 864.0 },
    DataSheet { name: "H100 SXM", multiprocessors: 132, shared_kib: 228, tflops: [989.0; 2], gigabytes_per_second: 3350.0 },
];

#[derive(Serialize)]
pub struct Projection {
    pub card: &'static str,
    pub multiprocessors: usize,
    /// The sum over launches of `max(tensor FLOP / tensor peak, operand bytes / bandwidth)`.
    pub projected_ms: f64,
    /// Among the launches that each have over 1% of the arithmetic.
    pub lowest_wave_fill: Option<f64>,
}

impl DataSheet {
    pub fn cost(&self, plan: &Plan, precision: Precision) -> Cost {
        let card = Card {
            name: self.name.into(),
            multiprocessors: self.multiprocessors,
            shared_bytes: self.shared_kib << 10,
        };
        Cost::new(plan, &card, precision)
    }

    pub fn project(&self, plan: &Plan, precision: Precision) -> Projection {
        let cost = self.cost(plan, precision);
        let times = cost.launches.iter().map(|launch| {
            let arithmetic =
                launch.tensor_flop as f64 / (self.tflops[usize::from(launch.adds_in_f16)] * 1e9);
            arithmetic.max(launch.operand_bytes as f64 / (self.gigabytes_per_second * 1e6))
        });
        Projection {
            card: self.name,
            multiprocessors: self.multiprocessors,
            projected_ms: times.sum(),
            lowest_wave_fill: cost.lowest_wave_fill(),
        }
    }
}
