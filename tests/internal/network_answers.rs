//! The whole network against the authors' program.

use std::path::Path;

use super::formula;
use super::known::{Answer, On, assert_close, fixture, shared};
use crate::plan::{Fold, Plan, Step};
use crate::unet::{Architecture, Network};

fn check(path: &Path, on: On) {
    let answer = Answer::open(path);
    let architecture: Architecture = answer.field("network");
    let times = answer.values("t");
    let network = Network::new(
        &architecture,
        &formula::tensors(&architecture, answer.field("weight_seed")),
        &times,
    )
    .unwrap();

    let mut plan = Plan::new(vec![Step::default(); times.len()]);
    let (x, output) = (plan.kept_planes(answer.shape("x")), plan.kept_planes(answer.shape("out")));
    let patches = network.forward(&mut plan, x.into());
    plan.push(Fold { patches, state: None, clamp: false, output });
    let mut program = on.open().load(plan).unwrap();
    program.write(x, &answer.values("x")).unwrap();

    // Each picture has a time of its own, so it is right after its own step.
    let mut got = Vec::new();
    for picture in 0..times.len() {
        program.run(picture..picture + 1).unwrap();
        let values = program.read(output).unwrap();
        got.extend_from_slice(values.chunks(values.len() / times.len()).nth(picture).unwrap());
    }
    let label = format!("{} out on {on:?}", path.file_stem().unwrap().display());
    assert_close(&label, &got, &answer.values("out"), on.pick(1e-4, 4e-3));
}

macro_rules! cases {
    ($($(#[$attribute:meta])* $name:ident: $path:expr;)*) => {$(
        mod $name {
            use super::*;

            #[test]
            $(#[$attribute])*
            fn cpu() {
                check(&$path, On::Cpu);
            }

            #[test]
            $(#[$attribute])*
            fn cuda() {
                check(&$path, On::Cuda);
            }
        }
    )*};
}

cases! {
    tiny: fixture("unet/tiny.safetensors");
    three_level: fixture("unet/three-level.safetensors");
    conditional_sigma: fixture("unet/conditional-sigma.safetensors");
    ffhq_64: fixture("unet/ffhq-64.safetensors");
    adm256_64: fixture("unet/adm256-64.safetensors");
    #[ignore = "takes minutes, and reads ../shared"]
    full_adm256: shared("unet/adm256.safetensors");
}
