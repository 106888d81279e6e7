//! Text that users write: kernels, and lists of files.

use std::path::{Path, PathBuf};

use crate::Kernel;
use crate::text::{listed_paths, read_bytes};

fn decoded(bytes: &[u8]) -> Vec<u8> {
    read_bytes(bytes, Path::new("list"), 1000).unwrap()
}

#[test]
fn a_list_reads_the_same_however_it_was_saved() {
    let want = ["a b.png", "sub/é.jpg"].map(PathBuf::from);
    let windows = "\u{feff}\"a b.png\" \r\n\r\nsub\\é.jpg\r\na b.png";
    let utf16 =
        |order: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(order).collect::<Vec<_>>();
    let lists = [
        windows.into(),
        utf16(u16::to_le_bytes),
        utf16(u16::to_be_bytes),
        "a b.png\0sub/é.jpg\0".into(),
        b"a b.png\rsub/\xe9.jpg".to_vec(),
    ];
    for list in lists {
        assert_eq!(
            listed_paths(&decoded(&list), |path| want.iter().any(|name| name == path)),
            want
        );
    }
}

#[test]
fn a_name_that_exists_is_taken_literally() {
    assert_eq!(listed_paths(b" back\\slash\n", |_| true), [PathBuf::from(" back\\slash")]);
}

#[test]
fn a_kernel_reads_the_same_under_any_separator() {
    let want = Kernel::new(2, &[1.0, 0.5, 0.0, 2.5]).unwrap();
    for text in [
        "1 0.5\n0 2.5",
        "# blur\r\n1,0.5\r\n\r\n0,2.5\r\n",
        "1;5e-1\n0;2.5",
        "\"1\", \"0.5\"\r0,\t2.5 # end",
    ] {
        assert_eq!(Kernel::from_text(text).unwrap(), want, "{text}");
    }
}

#[test]
fn a_doubtful_kernel_is_refused() {
    let cases = [
        ("1 2\n3", "line 2"),
        ("0,5;0,5", "mixes commas"),
        ("1 x", "`x`"),
        ("0 0", "empty"),
        ("1 NaN", "not finite"),
        ("1,,2\n1,,2", "no number"),
        ("", "rectangle"),
    ];
    for (text, message) in cases {
        assert!(Kernel::from_text(text).unwrap_err().to_string().contains(message), "{text}");
    }
}
