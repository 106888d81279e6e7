//! Moves between registers: `mov`, `selp` and `cvta`.

use super::Action;
use super::access::Space;
use super::decoder::{Decoder, lanewise, with_integer};
use crate::math::vectorised;
use crate::ptx::Type;

pub fn mov(d: &mut Decoder) -> Option<Action> {
    let kind = d.take_type()?;
    match (d.list_length(0)?, d.list_length(1)?) {
        (1, 1) => with_integer!(kind, T => d.unary(kind, |a: T| a)),
        (1, parts @ (2 | 4)) => pack(d, kind, parts),
        (parts @ (2 | 4), 1) => unpack(d, kind, parts),
        _ => None,
    }
}

fn pack(d: &mut Decoder, kind: Type, parts: usize) -> Option<Action> {
    let (target, bits) = (d.target()?, kind.bits / parts as u32);
    let mut sources = [d.constant(0); 4];
    sources[..parts].copy_from_slice(&d.sources(Type { bits, ..kind }, parts)?);
    Some(lanewise(target, sources, move |a: u32, b: u32, c: u32, d: u32| {
        ((u64::from(d) << bits | u64::from(c)) << bits | u64::from(b)) << bits | u64::from(a)
    }))
}

fn unpack(d: &mut Decoder, kind: Type, parts: usize) -> Option<Action> {
    let (targets, source) = (d.targets(parts)?, d.source(kind)?);
    let bits = kind.bits as usize / parts;
    Some(Action::plain(move |machine, lanes| {
        vectorised(
            #[inline(always)]
            || {
                let whole = machine.registers.read::<u64>(source);
                for (part, &target) in targets.iter().enumerate() {
                    machine.registers.write(target, lanes, |lane| whole[lane] >> (part * bits));
                }
            },
        );
        Ok(())
    }))
}

pub fn selp(d: &mut Decoder) -> Option<Action> {
    let kind = d.take_type()?;
    with_integer!(kind, T => {
        d.lanewise(&[kind, kind, Type::PREDICATE], |a: T, b, first, ()| if first { a } else { b })
    })
}

pub fn cvta(d: &mut Decoder) -> Option<Action> {
    d.require(&["u64"])?;
    let window = Space::take(d).window();
    let shift = if d.accept("to") { window.wrapping_neg() } else { window };
    d.unary(Type::U64, move |address: u64| address.wrapping_add(shift))
}
