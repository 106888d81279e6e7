//! Tensor lists, and reading an architecture back from one.

use proptest::prelude::*;

use super::known::{Answer, fixture};
use crate::checkpoint::{Tensor, Tensors};
use crate::plan::{Plan, Shape, Step};
use crate::unet::{Architecture, Network, formula};

fn architecture_of(case: &str) -> Architecture {
    Answer::open(&fixture(&format!("unet/{case}.safetensors"))).field("network")
}

#[test]
fn adm256_has_the_published_tensors_in_order() {
    let line = |(name, shape): (String, Vec<usize>)| {
        format!("{name}\t{}\n", shape.iter().map(usize::to_string).collect::<Vec<_>>().join("x"))
    };
    let listed: String = Architecture::adm256().tensors().into_iter().map(line).collect();
    assert_eq!(listed, std::fs::read_to_string(fixture("adm256-tensors.tsv")).unwrap());
}

#[test]
fn formula_weights_start_as_documented() {
    let values =
        formula::tensors(&architecture_of("tiny"), 1)["time_embed.0.weight"].values().unwrap();
    assert_eq!(
        values[..3].iter().map(|&v| f64::from(v)).collect::<Vec<_>>(),
        [-0.2177734375, 0.09613037109375, 0.224609375]
    );
}

proptest! {
    #![proptest_config(super::seeded(60))]

    #[test]
    fn an_architecture_is_recovered_from_its_tensors(
        levels in prop::collection::vec((1..5_usize, any::<bool>()), 1..7),
        res_blocks in 1..4_usize,
        in_pictures in 1..3_usize,
        out_pictures in 1..3_usize,
    ) {
        let architecture = Architecture {
            in_channels: 3 * in_pictures,
            out_channels: 3 * out_pictures,
            channels: 64,
            multipliers: levels.iter().map(|level| level.0).collect(),
            res_blocks,
            attention_strides: (0..levels.len()).filter(|&l| levels[l].1).map(|l| 1 << l).collect(),
        };
        prop_assert_eq!(Architecture::infer(&formula::tensors(&architecture, 0)).unwrap(), architecture);
    }
}

#[test]
fn other_networks_are_named_for_what_they_are() {
    let message = |change: &dyn Fn(&mut Tensors)| {
        let mut tensors = formula::tensors(&architecture_of("tiny"), 0);
        change(&mut tensors);
        Architecture::infer(&tensors).unwrap_err().to_string()
    };
    let with = |name: &str, shape: &[usize]| {
        message(&|tensors| {
            _ = tensors.insert(name.into(), Tensor::lazy(shape.to_vec(), || Ok(Vec::new())))
        })
    };
    assert!(with("label_emb.weight", &[1000, 128]).contains("class labels"));
    assert!(with("middle_block.0.emb_layers.1.weight", &[64, 128]).contains("no scale-shift"));
    assert!(with("input_blocks.2.0.op.weight", &[32, 32, 3, 3]).contains("strided convolutions"));
    assert!(with("head.weight", &[4]).contains("an extra tensor head.weight"));
    assert!(with("out.0.bias", &[5]).contains("out.0.bias has shape [5] in place of [32]"));
    assert!(with("input_blocks.0.0.weight", &[]).contains("impossible shape"));
    assert!(message(&|tensors| tensors.clear()).contains("not an ADM U-Net"));
}

/// A backend keeps what it packs under these ids, so fresh ones would make a server grow for ever.
#[test]
fn a_network_made_again_has_the_same_filters() {
    let architecture = architecture_of("tiny");
    let tensors = formula::tensors(&architecture, 1);
    let ids = |time| {
        let mut plan = Plan::new(vec![Step::default()]);
        let x = plan.kept_planes(Shape::rgb(1, 16, 16));
        Network::new(&architecture, &tensors, &[time]).unwrap().forward(&mut plan, x.into());
        plan.convolutions().map(|conv| conv.filter.id()).collect::<Vec<_>>()
    };
    assert_eq!(ids(1.0), ids(2.0));
}
