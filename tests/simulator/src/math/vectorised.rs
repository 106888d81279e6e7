//! Chooses the host's vector instructions at run time.
#![allow(unsafe_code)]

/// Runs `work`, compiled for AVX2 and FMA if the host has them. Mark the closure
/// `#[inline(always)]`: only what is inlined here gets those instructions.
#[inline(always)]
pub fn vectorised<R>(work: impl FnOnce() -> R) -> R {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
        #[target_feature(enable = "avx2,fma")]
        fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        // SAFETY: both features have just been detected.
        return unsafe { with_avx2(work) };
    }
    work()
}
