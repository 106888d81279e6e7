//! The damped pseudo-inverse of an operator that no transform makes diagonal.

use crate::plan::{Buffer, Plan};

/// Appends `(G + damping I)^-1 r` to a relative error of `tolerance`, where `gram` appends the
/// symmetric `G`, whose eigenvalues lie within `bounds`.
///
/// This is Chebyshev's iteration. Unlike conjugate gradients it takes no inner products, so it is a
/// fixed list of operations, and exactly linear in `r`.
pub fn solve(
    plan: &mut Plan,
    r: Buffer,
    damping: f64,
    bounds: [f64; 2],
    tolerance: f64,
    gram: impl Fn(&mut Plan, Buffer) -> Buffer,
) -> Buffer {
    let [low, high] = bounds.map(|bound| bound + damping);
    let (centre, radius) = ((high + low) / 2.0, (high - low) / 2.0);
    let iterations = (tolerance.recip().acosh() / (centre / radius).acosh()).ceil() as usize;

    let (mut previous, mut current) = (None, plan.sum(&[(centre.recip() as f32, r)]));
    let mut ratio = radius / centre;
    for _ in 1..iterations {
        let next_ratio = (2.0 * centre / radius - ratio).recip();
        let (momentum, step) = (ratio * next_ratio, 2.0 * next_ratio / radius);
        let terms =
            [(1.0 + momentum - step * damping, current), (step, r), (-step, gram(plan, current))];
        let terms = terms.into_iter().chain(previous.map(|previous| (-momentum, previous)));
        let next = plan.sum(&terms.map(|(weight, term)| (weight as f32, term)).collect::<Vec<_>>());
        (previous, current, ratio) = (Some(current), next, next_ratio);
    }
    current
}

/// The damped pseudo-inverse of an operator with `A A^T = I`, on a residual that is lifted already.
pub fn shrink(plan: &mut Plan, r: Buffer, damping: f64) -> Buffer {
    if damping == 0.0 { r } else { plan.sum(&[((1.0 + damping).recip() as f32, r)]) }
}
