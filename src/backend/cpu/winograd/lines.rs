//! The transforms of F(SIDE - 2, 3) along one line, at the points 0, pairs `p` and `-p`, and infinity
//! (Lavin and Gray, 2016). A pair's two results share their even and their odd terms.
//!
//! Lanes are channels, so each transform is plain arithmetic on whole vectors.
// Fixed-size index loops unroll into registers, where closures might not inline.
#![allow(clippy::needless_range_loop)]

use crate::backend::cpu::simd::Simd;

const MAX_PAIRS: usize = 3;

/// A polynomial in `x^2`, from its constant term up.
type Even = [f32; MAX_PAIRS + 1];

#[derive(Clone, Copy)]
struct Pair {
    point: f32,
    /// Vanishes at every other pair.
    others: Even,
    /// The Lagrange weight of both points.
    weight: f32,
}

/// The product of `x^2 - p^2` over all points but the one numbered `except`.
const fn vanishing(points: &[f32], except: usize) -> Even {
    let (mut product, mut index) = ([1.0, 0.0, 0.0, 0.0], 0);
    while index < points.len() {
        if index != except {
            let ([a, b, c, d], square) = (product, points[index] * points[index]);
            product = [-square * a, a - square * b, b - square * c, c - square * d];
        }
        index += 1;
    }
    product
}

const fn pairs(points: &[f32]) -> [Pair; MAX_PAIRS] {
    let mut pairs = [Pair { point: 0.0, others: [0.0; MAX_PAIRS + 1], weight: 0.0 }; MAX_PAIRS];
    let mut index = 0;
    while index < points.len() {
        let (point, others) = (points[index], vanishing(points, index));
        let square = point * point;
        let at_point = others[0] + square * (others[1] + square * others[2]);
        pairs[index] = Pair { point, others, weight: 1.0 / (2.0 * square * at_point) };
        index += 1;
    }
    pairs
}

pub struct Line<const SIDE: usize>;

impl<const SIDE: usize> Line<SIDE> {
    /// Of all multiples of 1/8, these magnify rounding errors least.
    const POINTS: &[f32] = match SIDE {
        6 => &[0.625, 1.5],
        8 => &[0.5, 1.0, 2.0],
        _ => panic!("a tile's side is 6 or 8"),
    };
    const COUNT: usize = Self::POINTS.len();
    const PAIRS: [Pair; MAX_PAIRS] = pairs(Self::POINTS);
    const ALL: Even = vanishing(Self::POINTS, usize::MAX);

    #[inline(always)]
    pub fn input<S: Simd>(pixels: [S; SIDE]) -> [S; SIDE] {
        let mut line = [S::zero(); SIDE];
        line[0] = alternate(&pixels, 0, Self::ALL, Self::COUNT);
        line[SIDE - 1] = alternate(&pixels, 1, Self::ALL, Self::COUNT);
        for index in 0..Self::COUNT {
            let Pair { point, others, .. } = Self::PAIRS[index];
            let odd = alternate(&pixels, 1, others, Self::COUNT - 1);
            let even = alternate(&pixels, 2, others, Self::COUNT - 1);
            (line[2 * index + 1], line[2 * index + 2]) =
                (even.plus(point, odd), even.plus(-point, odd));
        }
        line
    }

    #[inline(always)]
    pub fn filter<S: Simd>([a, b, c]: [S; 3]) -> [S; SIDE] {
        let mut line = [c; SIDE];
        line[0] = a * S::splat(1.0 / Self::ALL[0]);
        for index in 0..Self::COUNT {
            let Pair { point, weight, .. } = Self::PAIRS[index];
            let even = a.plus(point * point, c) * S::splat(weight);
            line[2 * index + 1] = even.plus(point * weight, b);
            line[2 * index + 2] = even.plus(-point * weight, b);
        }
        line
    }

    /// The last two of the result are unused.
    #[inline(always)]
    pub fn output<S: Simd>(sums: [S; SIDE]) -> [S; SIDE] {
        // Adding to -0 costs nothing, which is not so of 0.
        let mut line = [S::splat(-0.0); SIDE];
        (line[0], line[SIDE - 3]) = (sums[0], sums[SIDE - 1]);
        for index in 0..Self::COUNT {
            let (plus, minus) = (sums[2 * index + 1], sums[2 * index + 2]);
            let (by_parity, mut power) = ([plus + minus, plus - minus], 1.0);
            for at in 0..SIDE - 2 {
                line[at] = line[at].plus(power, by_parity[at % 2]);
                power *= Self::PAIRS[index].point;
            }
        }
        line
    }
}

/// Every other pixel from `first` on, weighted by a polynomial whose term of this `degree` is 1.
#[inline(always)]
fn alternate<S: Simd>(pixels: &[S], first: usize, weights: Even, degree: usize) -> S {
    let mut sum = pixels[first + 2 * degree];
    for term in 0..degree {
        sum = sum.plus(weights[term], pixels[first + 2 * term]);
    }
    sum
}
