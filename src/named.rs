//! Enums whose variants have one name, on the command line and in files alike.

/// Declares a public, non-exhaustive enum with `ALL`, `Display` and `FromStr`.
macro_rules! named_enum {
    (
        $(#[$meta:meta])*
        pub enum $type:ident ($noun:literal) {
            $($(#[$variant_meta:meta])* $variant:ident = $name:literal,)*
        }
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        #[non_exhaustive]
        pub enum $type {
            $($(#[$variant_meta])* #[doc = concat!("\n\nIts name is `", $name, "`.")] $variant,)*
        }

        impl $type {
            pub(crate) const NAMES: &[&str] = &[$($name),*];
        }

        impl std::fmt::Display for $type {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(Self::NAMES[*self as usize])
            }
        }

        impl std::str::FromStr for $type {
            type Err = $crate::Error;

            fn from_str(name: &str) -> $crate::Result<Self> {
                match name {
                    $($name => Ok(Self::$variant),)*
                    _ => Err($crate::Error::options(
                        format!("there is no {} `{name}`", $noun),
                        format!("choose from {}", Self::NAMES.join(", ")),
                    )),
                }
            }
        }
    };
}
pub(crate) use named_enum;
