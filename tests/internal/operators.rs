//! The operators against known answers and their own algebra.

use proptest::prelude::*;

use super::formula::uniform;
use super::known::{Answer, On, assert_close, fixture, relative_error};
use crate::operator::{self, Operator, Task};
use crate::plan::{Buffer, Direction, Plan, Shape, Step};

/// Runs what `build` appends on one input.
fn evaluate(
    on: On,
    shape: Shape,
    values: &[f32],
    build: impl Fn(&mut Plan, Buffer) -> Buffer,
) -> Vec<f32> {
    let mut plan = Plan::new(vec![Step::default()]);
    let input = plan.kept_planes(shape);
    let output = build(&mut plan, input);
    plan.keep(output);
    let mut program = on.open().load(plan).unwrap();
    program.write(input, values).unwrap();
    program.run(0..1).unwrap();
    program.read(output).unwrap()
}

fn lifted(plan: &mut Plan, direction: Direction) -> Buffer {
    direction.lift.map_or(direction.values, |lift| plan.apply(&lift, direction.values))
}

fn adjoint(operator: &dyn Operator) -> impl Fn(&mut Plan, Buffer) -> Buffer {
    |plan, r| {
        let direction = operator.adjoint(plan, r);
        lifted(plan, direction)
    }
}

fn pseudo_inverse(operator: &dyn Operator) -> impl Fn(&mut Plan, Buffer) -> Buffer {
    |plan, r| {
        let direction = operator.pseudo_inverse(plan, r);
        lifted(plan, direction)
    }
}

fn random(shape: Shape, key: u32) -> Vec<f32> {
    (0..shape.elements() as u32).map(|index| uniform(index, key)).collect()
}

#[test]
fn super_resolution_gives_the_known_answers() {
    for task in [Task::Sr4xBicubic, Task::Sr4xPool] {
        let answer = Answer::open(&fixture(&format!("operators/{task}.safetensors")));
        let (large, small, tolerance) =
            (answer.shape("x"), answer.shape("y"), answer.field("tolerance"));
        let operator = operator::for_task(task, large.height, large.width);
        let check = |name: &str, got: Vec<f32>| {
            assert_close(&format!("{task} {name}"), &got, &answer.values(name), tolerance)
        };
        check("x1", operator::enlarge(&answer.values("y"), small.width, task.scale()));
        for on in On::BOTH {
            check(
                "y",
                evaluate(on, large, &answer.values("x"), |plan, x| operator.measure(plan, x)),
            );
            check("adjoint_w", evaluate(on, small, &answer.values("w"), adjoint(&*operator)));
            check("pinv_w", evaluate(on, small, &answer.values("w"), pseudo_inverse(&*operator)));
        }
    }
}

proptest! {
    #![proptest_config(super::seeded(12))]

    #[test]
    fn the_pseudo_inverse_of_a_reduction_is_a_right_inverse(height in 1..6_usize, width in 1..70_usize, key: u32) {
        let shape = Shape::rgb(1, height, width);
        let y = random(shape, key);
        for (task, on) in [Task::Sr4xBicubic, Task::Sr4xPool].into_iter().flat_map(|task| On::BOTH.map(|on| (task, on))) {
            let operator = operator::for_task(task, 4 * height, 4 * width);
            let again = evaluate(on, shape, &y, |plan, y| {
                let x = pseudo_inverse(&*operator)(plan, y);
                operator.measure(plan, x)
            });
            prop_assert!(relative_error(&again, &y) < 2e-6);
        }
    }
}
