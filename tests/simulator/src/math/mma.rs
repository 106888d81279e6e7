//! `mma.m16n8k16` on f16 operands: D (16x8) = A (16x16) B (16x8) + C.
//!
//! Lane `4 g + t` holds these elements, where a pair shares a register, first in the low half:
//!
//! | register | row | column |
//! | --- | --- | --- |
//! | `a[i]` | `g + 8 (i % 2)` | pair `2 t + 8 (i / 2)` |
//! | `b[i]` | pair `2 t + 8 i` | `g` |
//! | `c[i]` in f32 | `g + 8 (i / 2)` | `2 t + i % 2` |
//! | `c[i]` in f16 | `g + 8 i` | pair `2 t` |
//!
//! Products are exact in f32 and are added in the order of k, so every version gives the same bits.
//! An f16 accumulator is rounded once for each instruction.

use super::half;
use crate::machine::Row;

pub const FLOP: u64 = 2 * 16 * 8 * 16;

pub struct Fragments<'a> {
    pub a: [&'a Row; 4],
    pub b: [&'a Row; 2],
    /// An f16 accumulator uses the first two, here and in the result.
    pub c: [&'a Row; 4],
    pub half_accumulator: bool,
}

pub type Multiply = fn(&Fragments) -> [Row; 4];

/// The fastest version that the host can run.
pub fn fastest() -> Multiply {
    accelerated().next().unwrap_or(portable)
}

fn accelerated() -> impl Iterator<Item = Multiply> {
    #[cfg(target_arch = "x86_64")]
    return super::mma_x86::available();
    #[cfg(not(target_arch = "x86_64"))]
    std::iter::empty()
}

fn portable(&Fragments { a, b, c, half_accumulator }: &Fragments) -> [Row; 4] {
    use std::array::from_fn;

    let element =
        |row: &Row, g: usize, i: usize| half::to_f32(row.0[4 * g + i / 2] >> (i % 2 * 16));
    let a: [[f32; 16]; 16] = from_fn(|m| from_fn(|k| element(a[m / 8 + k / 8 * 2], m % 8, k % 8)));
    let b: [[f32; 16]; 8] = from_fn(|n| from_fn(|k| element(b[k / 8], n, k % 8)));
    let mut d = [Row::default(); 4];
    for (m, a) in a.iter().enumerate() {
        for (n, b) in b.iter().enumerate() {
            let (register, lane) = (m / 8 * 2 + n % 2, m % 8 * 4 + n / 2);
            let sum = |start: f32| a.iter().zip(b).fold(start, |sum, (a, b)| sum + a * b);
            if half_accumulator {
                let rounded = half::from_f32(sum(element(c[m / 8], m % 8, n)));
                d[m / 8].0[lane] |= rounded << (n % 2 * 16);
            } else {
                d[register].0[lane] = sum(f32::from_bits(c[register].0[lane])).to_bits();
            }
        }
    }
    d
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_accelerated_version_gives_the_portable_bits() {
        let mut state = 1_u32;
        // Without the top exponent bit of either half, a word is finite as an f32 and as two f16.
        let mut finite_word = |_| {
            state = state.wrapping_mul(0x9E37_79B1).wrapping_add(12345);
            (state ^ state >> 15) & 0xBFFF_BFFF
        };
        for half_accumulator in [false, true].repeat(50) {
            let rows: [Row; 10] = std::array::from_fn(|_| Row::from_fn(&mut finite_word));
            let [a0, a1, a2, a3, b0, b1, c @ ..] = rows.each_ref();
            let fragments = Fragments { a: [a0, a1, a2, a3], b: [b0, b1], c, half_accumulator };
            for multiply in accelerated() {
                assert_eq!(multiply(&fragments), portable(&fragments));
            }
        }
    }
}
