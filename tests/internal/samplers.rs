//! The schedule and the samplers against the authors' program.

use serde_json::Value;

use super::formula;
use super::known::{Answer, On, assert_close, fixture};
use crate::checkpoint::{BridgeKind, Settings};
use crate::operator::Task;
use crate::plan::noise::{self, Stream};
use crate::sampler::Sampler;
use crate::sampler::schedule::{self, Schedule};
use crate::unet::{Architecture, Network};

pub fn i2sb_settings(beta_max: f64) -> Settings {
    Settings {
        task: Task::Sr4xBicubic.to_string(),
        image_size: 256,
        bridge: BridgeKind::I2sb { beta_max },
        interval: 1000,
        t0: 1e-4,
        t_end: 1.0,
        ot_ode: false,
        cond_x1: false,
        add_x1_noise: false,
        nfe: None,
    }
}

#[test]
fn the_schedule_is_the_published_one() {
    let known: Value =
        serde_json::from_slice(&std::fs::read(fixture("schedule.json")).unwrap()).unwrap();
    for (nfe, indices) in known["steps"].as_object().unwrap() {
        assert_eq!(
            Value::from(schedule::indices(1000, nfe.parse().unwrap())),
            *indices,
            "NFE {nfe}"
        );
    }
    for beta_max in [0.3, 1.0] {
        let (schedule, table) =
            (Schedule::new(&i2sb_settings(beta_max)), &known[format!("beta_max={beta_max:?}")]);
        for n in 0..1000 {
            let pairs = [
                (schedule.time(n), &known["network_time"]),
                (schedule.gamma(n), &table["gamma"]),
                (schedule.sigma(n), &table["sigma"]),
            ];
            for (got, want) in pairs {
                assert!((got / want[n].as_f64().unwrap() - 1.0).abs() < 1e-5, "index {n}");
            }
        }
    }
}

/// Runs the product's plan, noise and all. After each step, the product's own draws are exchanged
/// for those of the known answer.
fn check(answer: &Answer, on: On, label: &str) {
    let task: Task = answer.field::<String>("task").parse().unwrap();
    let sampler = Sampler {
        settings: Settings {
            cond_x1: answer.field("cond_x1"),
            ..i2sb_settings(answer.field("beta_max"))
        },
        method: answer.field::<String>("method").parse().unwrap(),
        guidance: answer
            .field::<Option<String>>("guidance")
            .map_or(Default::default(), |name| name.parse().unwrap()),
        nfe: answer.field("nfe"),
        step_size: answer.field("step_size"),
        ot_ode: answer.field("ot_ode"),
        clamp: answer.field("clip_denoise"),
        seed: 5,
    };
    let architecture: Architecture = answer.field("network");
    let tensors = formula::tensors(&architecture, answer.field("weight_seed"));
    let network = Network::new(&architecture, &tensors, &sampler.times()).unwrap();
    let shape = answer.shape("x1");
    let (plan, buffers) = sampler.plan(&network, task, shape);
    let mut program = on.open().load(plan).unwrap();
    for (buffer, name) in
        [(Some(buffers.state), "x1"), (buffers.start, "x1"), (buffers.measurement, "y")]
    {
        buffer.into_iter().for_each(|buffer| program.write(buffer, &answer.values(name)).unwrap());
    }

    let known_noise = if answer.has("noise") { answer.values("noise") } else { Vec::new() };
    let mut known_draws = known_noise.chunks(shape.elements());
    let states = answer.values("states");
    assert_eq!(states.len(), sampler.nfe * shape.elements());
    for (index, (step, want)) in
        sampler.steps().iter().zip(states.chunks(shape.elements())).enumerate()
    {
        program.run(index..index + 1).unwrap();
        let mut state = program.read(buffers.state).unwrap();
        if step.noise != 0.0 {
            let ours =
                noise::planes(sampler.seed, Stream::Bridge, index, shape.height, shape.width);
            for ((value, ours), theirs) in
                state.iter_mut().zip(ours).zip(known_draws.next().unwrap())
            {
                *value += step.noise * (theirs - ours);
            }
            program.write(buffers.state, &state).unwrap();
        }
        assert_close(&format!("{label} step {index} on {on:?}"), &state, want, on.pick(1e-3, 7e-3));
    }
    assert!(known_draws.next().is_none(), "{label}: a draw is left over");
}

fn check_all(on: On) {
    let files: Vec<_> = std::fs::read_dir(fixture("samplers"))
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert_eq!(files.len(), 6);
    files.iter().for_each(|path| {
        check(&Answer::open(path), on, &path.file_stem().unwrap().to_string_lossy())
    });
}

#[test]
fn every_sampler_on_the_cpu() {
    check_all(On::Cpu);
}

#[test]
fn every_sampler_on_cuda() {
    check_all(On::Cuda);
}
