//! `mma.m16n8k16` with AVX-512 and with AVX2, on fragments as they lie in the registers.
//!
//! Four neighbouring lanes hold one row of A and of C, and fill one 128-bit part of a vector. So an
//! element of A reaches its row by a shuffle within that part, and a row of B by a broadcast.
#![allow(unsafe_code)]

use std::arch::x86_64::*;

use bytemuck::{cast, cast_mut, cast_ref};

use super::mma::{Fragments, Multiply};
use crate::machine::Row;

/// The versions that this host can run, fastest first.
pub fn available() -> impl Iterator<Item = Multiply> {
    // SAFETY: this is handed out only when its feature is detected below.
    let avx512: Multiply = |fragments| unsafe { avx512::multiply(fragments) };
    // SAFETY: this is handed out only when its features are detected below.
    let avx2: Multiply = |fragments| unsafe { avx2::multiply(fragments) };
    let has_avx2 = is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("fma")
        && is_x86_feature_detected!("f16c");
    let has_avx512 = has_avx2 && is_x86_feature_detected!("avx512f");
    has_avx512.then_some(avx512).into_iter().chain(has_avx2.then_some(avx2))
}

/// Defines `multiply` from a module's `Floats`, `Words`, `VECTORS`, `widen`, `narrow`, `broadcast`
/// and `order_columns`.
macro_rules! multiply {
    ($features:literal, $shuffle:ident, $fma:ident) => {
        /// The low and the high halves of a register, as f32.
        #[target_feature(enable = $features)]
        #[inline]
        fn widen_row(row: &[Words; VECTORS]) -> [[Floats; VECTORS]; 2] {
            let mut halves: [[Floats; VECTORS]; 2] = bytemuck::Zeroable::zeroed();
            for (v, &words) in row.iter().enumerate() {
                [halves[0][v], halves[1][v]] = widen(words);
            }
            halves
        }

        #[target_feature(enable = $features)]
        pub fn multiply(&Fragments { a, b, c, half_accumulator }: &Fragments) -> [Row; 4] {
            // b[k / 8][k % 2][n % 2][k % 8 / 2] holds the four columns n of one parity.
            let b = [widen_row(&order_columns(b[0])), widen_row(&order_columns(b[1]))];
            let b: &[[[[__m128; 4]; 2]; 2]; 2] = cast_ref(&b);
            let mut d = [Row::default(); 4];
            for rows in 0..2 {
                let mut sums: [[Floats; VECTORS]; 2] = match half_accumulator {
                    true => widen_row(cast_ref(c[rows])),
                    false => [cast(*c[2 * rows]), cast(*c[2 * rows + 1])],
                };
                for (depth, b) in b.iter().enumerate() {
                    let a = widen_row(cast_ref(a[rows + 2 * depth]));
                    add_pair::<0x00>(&mut sums, &a, b);
                    add_pair::<0x55>(&mut sums, &a, b);
                    add_pair::<0xAA>(&mut sums, &a, b);
                    add_pair::<0xFF>(&mut sums, &a, b);
                }
                if half_accumulator {
                    let words: &mut [Words; VECTORS] = cast_mut(&mut d[rows]);
                    for (v, words) in words.iter_mut().enumerate() {
                        *words = narrow(sums[0][v], sums[1][v]);
                    }
                } else {
                    [d[2 * rows], d[2 * rows + 1]] = cast(sums);
                }
            }
            d
        }

        /// Adds the products of the pair of k held by lane `SHUFFLE % 4` of every four.
        #[target_feature(enable = $features)]
        #[inline]
        fn add_pair<const SHUFFLE: i32>(
            sums: &mut [[Floats; VECTORS]; 2],
            a: &[[Floats; VECTORS]; 2],
            b: &[[[__m128; 4]; 2]; 2],
        ) {
            for (a, b) in a.iter().zip(b) {
                for (sums, b) in sums.iter_mut().zip(b) {
                    let b = broadcast(b[SHUFFLE as usize % 4]);
                    for (sum, &a) in sums.iter_mut().zip(a) {
                        *sum = $fma($shuffle::<SHUFFLE>(a), b, *sum);
                    }
                }
            }
        }
    };
}

/// The lane of B that `order_columns` moves to `place`: even columns first, then by pair of k.
const fn lane_of_b(place: usize) -> usize {
    let (parity, pair, column) = (place / 16, place / 4 % 4, place % 4);
    4 * (2 * column + parity) + pair
}

mod avx512 {
    use super::*;

    type Floats = __m512;
    type Words = __m512i;
    const VECTORS: usize = 2;

    multiply!("avx512f", _mm512_permute_ps, _mm512_fmadd_ps);

    #[target_feature(enable = "avx512f")]
    #[inline]
    fn order_columns(b: &Row) -> [Words; VECTORS] {
        let [low, high]: [Words; VECTORS] = cast(*b);
        let [even, odd]: [Words; VECTORS] = cast(Row::from_fn(|place| lane_of_b(place) as u32));
        [_mm512_permutex2var_epi32(low, even, high), _mm512_permutex2var_epi32(low, odd, high)]
    }

    #[target_feature(enable = "avx512f")]
    #[inline]
    fn widen(words: Words) -> [Floats; 2] {
        let low = _mm512_cvtepi32_epi16(words);
        let high = _mm512_cvtepi32_epi16(_mm512_srli_epi32::<16>(words));
        [_mm512_cvtph_ps(low), _mm512_cvtph_ps(high)]
    }

    #[target_feature(enable = "avx512f")]
    #[inline]
    fn narrow(low: Floats, high: Floats) -> Words {
        let low = _mm512_cvtepu16_epi32(_mm512_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(low));
        let high = _mm512_cvtepu16_epi32(_mm512_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(high));
        _mm512_or_si512(low, _mm512_slli_epi32::<16>(high))
    }

    #[target_feature(enable = "avx512f")]
    #[inline]
    fn broadcast(part: __m128) -> Floats {
        _mm512_broadcast_f32x4(part)
    }
}

mod avx2 {
    use super::*;

    type Floats = __m256;
    type Words = __m256i;
    const VECTORS: usize = 4;

    multiply!("avx2,fma,f16c", _mm256_permute_ps, _mm256_fmadd_ps);

    #[inline(always)]
    fn order_columns(b: &Row) -> [Words; VECTORS] {
        cast(Row::from_fn(|place| b.0[lane_of_b(place)]))
    }

    #[target_feature(enable = "avx2,f16c")]
    #[inline]
    fn widen(words: Words) -> [Floats; 2] {
        let low = _mm256_and_si256(words, _mm256_set1_epi32(0xFFFF));
        let packed = _mm256_packus_epi32(low, _mm256_srli_epi32::<16>(words));
        let [low, high]: [__m128i; 2] = cast(_mm256_permute4x64_epi64::<0b11_01_10_00>(packed));
        [_mm256_cvtph_ps(low), _mm256_cvtph_ps(high)]
    }

    #[target_feature(enable = "avx2,f16c")]
    #[inline]
    fn narrow(low: Floats, high: Floats) -> Words {
        let low = _mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(low);
        let high = _mm256_cvtps_ph::<_MM_FROUND_TO_NEAREST_INT>(high);
        _mm256_set_m128i(_mm_unpackhi_epi16(low, high), _mm_unpacklo_epi16(low, high))
    }

    #[target_feature(enable = "avx2")]
    #[inline]
    fn broadcast(part: __m128) -> Floats {
        _mm256_set_m128(part, part)
    }
}
