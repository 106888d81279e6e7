//! Logic, shifts and bit fields.

use super::Action;
use super::decoder::{Decoder, lanewise, with_integer};
use crate::machine::Value;
use crate::ptx::Type;

pub fn decode(d: &mut Decoder, kind: Type) -> Option<Action> {
    let bits = kind.bits;
    match d.operation {
        "and" => with_integer!(kind, T => d.binary(kind, |a: T, b| a & b)),
        "or" => with_integer!(kind, T => d.binary(kind, |a: T, b| a | b)),
        "xor" => with_integer!(kind, T => d.binary(kind, |a: T, b| a ^ b)),
        "not" => with_integer!(kind, T => d.unary(kind, |a: T| !a)),
        "shl" => with_integer!(kind, T => {
            d.lanewise(&[kind, Type::U32], |a: T, by, (), ()| a.unbounded_shl(by))
        }),
        "shr" => with_integer!(kind, T => {
            d.lanewise(&[kind, Type::U32], |a: T, by, (), ()| a.unbounded_shr(by))
        }),
        "popc" => with_integer!(kind, T => d.unary(kind, T::count_ones)),
        "clz" => with_integer!(kind, T => d.unary(kind, T::leading_zeros)),
        "brev" => with_integer!(kind, T => d.unary(kind, T::reverse_bits)),
        "bfind" if !kind.is_signed() => {
            let as_shift = d.accept("shiftamt");
            d.unary(kind, move |a: u64| match a.checked_ilog2() {
                Some(top) if as_shift => bits - 1 - top,
                top => top.unwrap_or(!0),
            })
        }
        "bfe" => with_integer!(kind, T => {
            d.lanewise(&[kind, Type::U32, Type::U32], move |a: T, start: u32, length: u32, ()| {
                extract(a.extended(), start & 0xFF, length & 0xFF, kind.is_signed())
            })
        }),
        "bfi" => d.lanewise(&[kind, kind, Type::U32, Type::U32], insert),
        "shf" if bits == 32 => funnel_shift(d),
        "prmt" if bits == 32 => d.ternary(kind, permute),
        "lop3" if bits == 32 => {
            let target = d.target()?;
            let sources = [d.source(kind)?, d.source(kind)?, d.source(kind)?, d.constant(0)];
            let table = d.immediate()?;
            Some(lanewise(target, sources, move |a, b, c, ()| look_up(a, b, c, table)))
        }
        _ => None,
    }
}

/// `value` is already extended, so a field that runs past the operand's top gets the right bits.
fn extract(value: u64, start: u32, length: u32, signed: bool) -> u64 {
    let spare = 64_u32.saturating_sub(length);
    match signed {
        true => value.cast_signed().unbounded_shr(start).unbounded_shl(spare).unbounded_shr(spare)
            as u64,
        false => value.unbounded_shr(start).unbounded_shl(spare).unbounded_shr(spare),
    }
}

fn insert(field: u64, into: u64, start: u32, length: u32) -> u64 {
    let place = (!u64::MAX.unbounded_shl(length & 0xFF)).unbounded_shl(start & 0xFF);
    into & !place | field.unbounded_shl(start & 0xFF) & place
}

fn funnel_shift(d: &mut Decoder) -> Option<Action> {
    let left = d.take_from(&[("l", true), ("r", false)])?;
    let clamp = d.take_from(&[("clamp", true), ("wrap", false)])?;
    d.ternary(Type::U32, move |low: u32, high, by| {
        let by = if clamp { by.min(32) } else { by % 32 };
        let both = u64::from(high) << 32 | u64::from(low);
        (if left { both << by >> 32 } else { both >> by }) as u32
    })
}

/// Each nibble of `selectors` picks one of eight bytes; its top bit asks for that byte's sign.
fn permute(low: u32, high: u32, selectors: u32) -> u32 {
    (0..4).fold(0, |result, place| {
        let selector = selectors >> (4 * place);
        let byte = if selector & 4 == 0 { low } else { high } >> (selector % 4 * 8) & 0xFF;
        result | if selector & 8 == 0 { byte } else { (byte >> 7) * 0xFF } << (8 * place)
    })
}

/// Bit `4a + 2b + c` of `table` is the result for the input bits `a`, `b` and `c`.
fn look_up(a: u32, b: u32, c: u32, table: u32) -> u32 {
    (0..8).filter(|row| table >> row & 1 == 1).fold(0, |result, row| {
        let matching = |input: u32, bit: u32| if row & bit == 0 { !input } else { input };
        result | matching(a, 4) & matching(b, 2) & matching(c, 1)
    })
}
