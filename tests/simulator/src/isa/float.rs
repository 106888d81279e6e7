//! Floating-point arithmetic. An `.approx` instruction gets the host's answer, which is within the
//! error that PTX allows.

use super::Action;
use super::decoder::Decoder;
use crate::math::{Rounding, half};
use crate::ptx::Type;

/// The `.ftz`, `.sat` and `.relu` modifiers.
#[derive(Clone, Copy)]
pub struct Limits {
    /// Smaller magnitudes become zero.
    smallest: f32,
    saturate: bool,
    rectify: bool,
}

impl Limits {
    /// `.ftz` flushes the subnormals of `kind`.
    pub fn take(d: &mut Decoder, kind: Type) -> Self {
        let smallest = match (d.accept("ftz"), kind) {
            (false, _) => 0.0,
            (true, Type::F16 | Type::F16X2) => half::SMALLEST_NORMAL,
            (true, _) => f32::MIN_POSITIVE,
        };
        Self { smallest, saturate: d.accept("sat"), rectify: d.accept("relu") }
    }

    #[inline(always)]
    pub fn input(self, value: f32) -> f32 {
        if value.abs() < self.smallest { 0.0_f32.copysign(value) } else { value }
    }

    #[inline(always)]
    pub fn output(self, value: f32) -> f32 {
        let vanishes =
            self.saturate & value.is_nan() | (self.saturate | self.rectify) & (value <= 0.0);
        let value = if vanishes { 0.0 } else { self.input(value) };
        if self.saturate & (value > 1.0) { 1.0 } else { value }
    }

    pub fn output_f64(self, value: f64) -> f64 {
        match self.saturate {
            true if value > 0.0 => value.min(1.0),
            true => 0.0,
            false => value,
        }
    }
}

pub fn decode(d: &mut Decoder, kind: Type) -> Option<Action> {
    match kind {
        Type::F32 => single(d),
        Type::F64 => double(d),
        _ => halves(d, kind),
    }
}

/// How many sources an operation has.
fn arity(operation: &str) -> usize {
    match operation {
        "fma" | "mad" => 3,
        "add" | "sub" | "mul" | "div" | "min" | "max" | "copysign" => 2,
        _ => 1,
    }
}

fn single(d: &mut Decoder) -> Option<Action> {
    let limits = Limits::take(d, Type::F32);
    let approximate = d.accept("approx");
    let rounding = d.take_rounding("").unwrap_or(Rounding::Nearest);
    macro_rules! compute {
        (|$a:pat_param, $b:pat_param, $c:pat_param| $result:expr) => {
            d.lanewise(&[Type::F32; 3][..arity(d.operation)], move |a, b, c, ()| {
                let ($a, $b, $c) = (limits.input(a), limits.input(b), limits.input(c));
                limits.output($result)
            })
        };
    }

    if rounding != Rounding::Nearest {
        // In f64 a product is exact, and a quotient or a root is an f32 only if it is exact.
        let exact: fn(Rounding, f64, f64, f64) -> f32 = match d.operation {
            "add" => |rounding, a, b, _| rounding.sum_to_f32(a, b),
            "sub" => |rounding, a, b, _| rounding.sum_to_f32(a, -b),
            "fma" | "mad" => |rounding, a, b, c| rounding.sum_to_f32(a * b, c),
            "mul" => |rounding, a, b, _| rounding.to_f32(a * b),
            "div" => |rounding, a, b, _| rounding.to_f32(a / b),
            "rcp" => |rounding, a, _, _| rounding.to_f32(a.recip()),
            "sqrt" => |rounding, a, _, _| rounding.to_f32(a.sqrt()),
            _ => return None,
        };
        return compute!(|a, b, c| exact(rounding, a.into(), b.into(), c.into()));
    }
    match d.operation {
        "add" => compute!(|a, b, _| a + b),
        "sub" => compute!(|a, b, _| a - b),
        "mul" => compute!(|a, b, _| a * b),
        "fma" | "mad" => compute!(|a, b, c| a.mul_add(b, c)),
        "div" if approximate => compute!(|a, b, _| divide_fast(a, b)),
        "div" => {
            d.accept("full");
            compute!(|a, b, _| a / b)
        }
        "neg" => compute!(|a, _, _| -a),
        "abs" => compute!(|a, _, _| a.abs()),
        "copysign" => compute!(|sign, size, _| size.copysign(sign)),
        "min" | "max" => {
            let extreme = extreme(d);
            compute!(|a, b, _| extreme(a, b))
        }
        "rcp" => compute!(|a, _, _| a.recip()),
        "sqrt" => compute!(|a, _, _| a.sqrt()),
        "rsqrt" => compute!(|a, _, _| a.sqrt().recip()),
        "ex2" => compute!(|a, _, _| a.exp2()),
        "lg2" => compute!(|a, _, _| a.log2()),
        "sin" => compute!(|a, _, _| a.sin()),
        "cos" => compute!(|a, _, _| a.cos()),
        "tanh" => compute!(|a, _, _| a.tanh()),
        _ => None,
    }
}

/// The fast division multiplies by a reciprocal, which it flushes to zero if that is subnormal.
#[inline(always)]
fn divide_fast(a: f32, b: f32) -> f32 {
    if b.abs() > 1.0 / f32::MIN_POSITIVE { a * 0.0_f32.copysign(b) } else { a / b }
}

/// `min` or `max`, with its `.NaN` modifier.
fn extreme(d: &mut Decoder) -> impl Fn(f32, f32) -> f32 + Copy + use<> {
    let (keep_nan, sign) = (d.accept("NaN"), if d.operation == "min" { 1.0 } else { -1.0 });
    #[inline(always)]
    move |a, b| sign * minimum(sign * a, sign * b, keep_nan)
}

/// -0 is less than +0, and a NaN loses to a number unless `keep_nan` is set.
#[inline(always)]
fn minimum(a: f32, b: f32, keep_nan: bool) -> f32 {
    let least = if a == b { f32::from_bits(a.to_bits() | b.to_bits()) } else { a.min(b) };
    if keep_nan & (a.is_nan() | b.is_nan()) { f32::NAN } else { least }
}

fn double(d: &mut Decoder) -> Option<Action> {
    d.ignore(&["rn", "approx", "ftz"]);
    let compute: fn(f64, f64, f64) -> f64 = match d.operation {
        "add" => |a, b, _| a + b,
        "sub" => |a, b, _| a - b,
        "mul" => |a, b, _| a * b,
        "fma" | "mad" => f64::mul_add,
        "div" => |a, b, _| a / b,
        "neg" => |a, _, _| -a,
        "abs" => |a, _, _| a.abs(),
        "copysign" => |sign, size, _| size.copysign(sign),
        "min" => |a, b, _| a.min(b),
        "max" => |a, b, _| a.max(b),
        "rcp" => |a, _, _| a.recip(),
        "sqrt" => |a, _, _| a.sqrt(),
        "rsqrt" => |a, _, _| a.sqrt().recip(),
        _ => return None,
    };
    d.lanewise(&[Type::F64; 3][..arity(d.operation)], move |a, b, c, ()| compute(a, b, c))
}

/// `.f16` is computed as a pair whose high half nobody reads.
fn halves(d: &mut Decoder, kind: Type) -> Option<Action> {
    let limits = Limits::take(d, kind);
    d.take_any(&["rn", "approx"]);
    macro_rules! compute {
        (|$a:pat_param, $b:pat_param, $c:pat_param| $result:expr) => {
            d.lanewise(
                &[kind; 3][..arity(d.operation)],
                #[inline(always)]
                move |a: u32, b: u32, c: u32, ()| {
                    let mut pair = 0;
                    for shift in [0, 16] {
                        let input = |word: u32| limits.input(half::to_f32(word >> shift));
                        let ($a, $b, $c) = (input(a), input(b), input(c));
                        pair |= half::from_f32(limits.output($result)) << shift;
                    }
                    pair
                },
            )
        };
    }

    // f32 has more than twice the precision of f16, so rounding twice harms only the fused sum.
    match d.operation {
        "add" => compute!(|a, b, _| a + b),
        "sub" => compute!(|a, b, _| a - b),
        "mul" => compute!(|a, b, _| a * b),
        "fma" => compute!(|a, b, c| half::round_to_odd(f64::from(a * b) + f64::from(c))),
        "neg" => compute!(|a, _, _| -a),
        "abs" => compute!(|a, _, _| a.abs()),
        "min" | "max" => {
            let extreme = extreme(d);
            compute!(|a, b, _| extreme(a, b))
        }
        "ex2" => compute!(|a, _, _| a.exp2()),
        "tanh" => compute!(|a, _, _| a.tanh()),
        _ => None,
    }
}
