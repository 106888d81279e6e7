//! The deep method's pull through padding and through a blend of tiles, against finite differences.

use std::sync::Arc;

use super::known::{On, relative_error};
use crate::engine::{Batching, KernelsFor, Restorer, Worker};
use crate::unet::{Architecture, formula};
use crate::{Kernel, Method, Model, Options, Picture, Task};

/// The state after one step from `planes`, with the identity as the operator.
fn one_step(planes: &[f32], (height, width): (usize, usize), method: Method, on: On) -> Vec<f32> {
    let architecture = Architecture {
        channels: 32,
        multipliers: vec![1, 2],
        res_blocks: 1,
        attention_strides: vec![],
        ..Architecture::adm256()
    };
    let options = Options {
        task: Some(Task::Deblur),
        kernel: Some(Kernel::uniform(1).unwrap()),
        method: Some(method),
        guidance: crate::Guidance::Adjoint,
        nfe: Some(1),
        clip_denoise: false,
        tile: Some(32),
        ..Options::default()
    };
    let restorer = Arc::new(
        Restorer::new(&Model::from_formula(architecture, None), &options, options.host().unwrap())
            .unwrap(),
    );
    let picture =
        Picture::from_rgb8(1, 1, &[0, 1, 2]).unwrap().changed(width, height, planes.to_vec());
    let measurement = restorer.prepare(picture).unwrap();
    let mut worker =
        Worker::new(restorer, on.open().into(), Batching::new(Some(4), KernelsFor::FullBatch));
    worker.restore(&[&measurement], &mut |_| Ok(())).unwrap().remove(0)
}

/// With `F` the plain step, nearly the estimate, the deep step adds `J^T (x - F(x))`. Its product
/// with any `d` must be that of `x - F(x)` with the change of `F` along `d`.
#[test]
fn the_deep_step_applies_the_adjoint_of_the_estimate() {
    for size in [(13, 21), (41, 59)] {
        let x: Vec<f32> =
            (0..3 * size.0 * size.1).map(|index| formula::uniform(index as u32, 1)).collect();
        let difference =
            |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a - b).collect::<Vec<_>>();
        let dot =
            |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| f64::from(a * b)).sum::<f64>();
        let (plain, deep) = (
            one_step(&x, size, Method::Ddb, On::Cpu),
            one_step(&x, size, Method::CddbDeep, On::Cpu),
        );
        let (residual, pulled) = (difference(&x, &plain), difference(&deep, &plain));

        // Along the pull itself, less the part that the identity alone would give, nothing cancels.
        for along in [pulled.clone(), difference(&pulled, &residual)] {
            let moved = |amount: f32| {
                one_step(
                    &x.iter().zip(&along).map(|(x, d)| x + amount * d).collect::<Vec<_>>(),
                    size,
                    Method::Ddb,
                    On::Cpu,
                )
            };
            let slope = dot(&residual, &difference(&moved(0.02), &moved(-0.02))) / 0.04;
            assert!(
                (slope / dot(&pulled, &along) - 1.0).abs() < 5e-3,
                "{size:?}: {slope} against {}",
                dot(&pulled, &along)
            );
        }
        assert!(relative_error(&one_step(&x, size, Method::CddbDeep, On::Cuda), &deep) < 7e-3);
    }
}
