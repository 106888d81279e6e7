//! `cvt`. Registers may be wider than the types, so a result is extended to fill its register.

use super::Action;
use super::decoder::{Decoder, with_integer};
use super::float::Limits;
use crate::machine::Value;
use crate::math::{Rounding, half};
use crate::ptx::Type;

pub fn cvt(d: &mut Decoder) -> Option<Action> {
    let (to, from) = (d.take_type()?, d.take_type()?);
    match (to.is_integer(), from.is_integer()) {
        (true, true) => integer_to_integer(d, to, from),
        (true, false) => float_to_integer(d, to, from),
        (false, true) => integer_to_float(d, to, from),
        (false, false) => float_to_float(d, to, from),
    }
}

fn saturate(value: i128, to: Type) -> u64 {
    let least = if to.is_signed() { -1 << (to.bits - 1) } else { 0 };
    value.clamp(least, least + (1 << to.bits) - 1) as u64
}

fn integer_to_integer(d: &mut Decoder, to: Type, from: Type) -> Option<Action> {
    if d.accept("sat") {
        return with_integer!(from, T => d.unary(from, move |a: T| saturate(a.into(), to)));
    }
    let (kept, sign) = (u64::MAX >> (64 - to.bits), u64::from(to.is_signed()) << (to.bits - 1));
    let narrow = move |bits: u64| (bits & kept ^ sign).wrapping_sub(sign);
    with_integer!(from, T => d.unary(from, move |a: T| narrow(a.extended())))
}

fn float_to_integer(d: &mut Decoder, to: Type, from: Type) -> Option<Action> {
    let (rounding, limits) = (d.take_rounding("i")?, Limits::take(d, Type::F32));
    d.unary(from, move |bits| match rounding.to_integer(widen(bits, from, limits)) {
        value if value.is_nan() && (from == Type::F64 || to.bits == 64) => 1 << (to.bits - 1),
        value => saturate(value as i128, to),
    })
}

fn integer_to_float(d: &mut Decoder, to: Type, from: Type) -> Option<Action> {
    let rounding = d.take_rounding("")?;
    with_integer!(from, T => match (to, rounding) {
        (Type::F32, Rounding::Nearest) => d.unary(from, |a: T| a as f32),
        (Type::F64, Rounding::Nearest) => d.unary(from, |a: T| a as f64),
        (Type::F16, _) => d.unary(from, move |a: T| rounding.to_f16(a as f64)),
        (Type::F32, _) => d.unary(from, move |a: T| {
            let near = a as f64;
            rounding.sum_to_f32(near, (i128::from(a) - near as i128) as f64)
        }),
        _ => None,
    })
}

fn float_to_float(d: &mut Decoder, to: Type, from: Type) -> Option<Action> {
    let limits = Limits::take(d, Type::F32);
    let whole = d.take_rounding("i");
    let rounding = d.take_rounding("").unwrap_or(Rounding::Nearest);
    match (to, from, whole, rounding) {
        (Type::F32, Type::F16, None, _) => d.unary(from, move |a| limits.output(half::to_f32(a))),
        (Type::F16, Type::F32, None, Rounding::Nearest) => {
            d.unary(from, move |a| half::from_f32(limits.output(a)))
        }
        (Type::F16X2, Type::F32, None, Rounding::Nearest) => d.binary(
            from,
            #[inline(always)]
            move |high, low| {
                half::from_f32(limits.output(high)) << 16 | half::from_f32(limits.output(low))
            },
        ),
        (Type::F16X2, Type::F32, None, _) => d.binary(from, move |high, low| {
            let narrow = |value| rounding.to_f16(limits.output(value).into());
            narrow(high) << 16 | narrow(low)
        }),
        (Type::F16X2, ..) | (_, Type::F16X2, ..) => None,
        _ => d.unary(from, move |bits| {
            let value = widen(bits, from, limits);
            let value = whole.map_or(value, |whole| whole.to_integer(value));
            match to {
                Type::F16 => {
                    rounding.to_f16(limits.output(half::round_to_odd(value)).into()).into()
                }
                Type::F32 => limits.output(rounding.to_f32(value)).extended(),
                _ => limits.output_f64(value).to_bits(),
            }
        }),
    }
}

fn widen(bits: u64, from: Type, limits: Limits) -> f64 {
    match from {
        Type::F16 => half::to_f32(bits as u32).into(),
        Type::F32 => limits.input(f32::from_bits(bits as u32)).into(),
        _ => f64::from_bits(bits),
    }
}
