//! Splits PTX into tokens.

use std::fmt::Display;

use crate::error::{Code, Error, Result};

/// A cursor over PTX text. A token is a directive (`.reg`), a word with its dots (`ld.global.u32`,
/// `%tid.x`, `0f3F800000`), a quoted string or one other character. The end is the empty token.
pub struct Lexer<'a> {
    text: &'a str,
    start: usize,
    end: usize,
    line: u32,
}

/// A place to which a lexer can return.
#[derive(Clone, Copy)]
pub struct Position {
    offset: usize,
    line: u32,
}

impl Position {
    pub const START: Self = Self { offset: 0, line: 1 };
}

impl<'a> Lexer<'a> {
    pub fn new(text: &'a str, Position { offset, line }: Position) -> Self {
        let mut lexer = Self { text, start: offset, end: offset, line };
        lexer.next();
        lexer
    }

    pub fn position(&self) -> Position {
        Position { offset: self.start, line: self.line }
    }

    pub fn line(&self) -> u32 {
        self.line
    }

    pub fn peek(&self) -> &'a str {
        &self.text[self.start..self.end]
    }

    pub fn next(&mut self) -> &'a str {
        let token = self.peek();
        self.start = self.end;
        self.skip_blanks();
        self.end = self.start + token_length(&self.text[self.start..]);
        token
    }

    /// Takes the next token if it is `token`.
    pub fn accept(&mut self, token: &str) -> bool {
        let found = self.peek() == token;
        if found {
            self.next();
        }
        found
    }

    pub fn expect(&mut self, token: &str) -> Result {
        if self.accept(token) { Ok(()) } else { Err(self.expected(format_args!("`{token}`"))) }
    }

    /// Takes an integer, or the bits of a `0f` literal, with its sign.
    pub fn integer(&mut self) -> Result<i64> {
        let negative = self.accept("-");
        let value = parse_integer(self.peek()).ok_or_else(|| self.expected("an integer"))?;
        self.next();
        Ok(if negative { value.wrapping_neg() } else { value })
    }

    pub fn count(&mut self) -> Result<u32> {
        u32::try_from(self.integer()?).map_err(|_| self.error("a count is out of range"))
    }

    /// Reads one or more items with commas between them.
    pub fn list<T>(&mut self, mut item: impl FnMut(&mut Self) -> Result<T>) -> Result<Vec<T>> {
        let mut items = vec![item(self)?];
        while self.accept(",") {
            items.push(item(self)?);
        }
        Ok(items)
    }

    pub fn skip_line(&mut self) {
        let line = self.line;
        while self.line == line && !self.next().is_empty() {}
    }

    /// Skips past the next `;` outside braces, or the `}` that closes the next `{`.
    pub fn skip_item(&mut self) -> Result {
        let mut depth = 0;
        loop {
            match self.next() {
                "" => return Err(self.error("the text ends too early")),
                ";" if depth == 0 => return Ok(()),
                "}" if depth == 1 => return Ok(()),
                "{" => depth += 1,
                "}" => depth -= 1,
                _ => {}
            }
        }
    }

    pub fn error(&self, message: impl Display) -> Error {
        Code::InvalidPtx.violation(message).at_line(self.line)
    }

    pub fn expected(&self, what: impl Display) -> Error {
        self.error(format_args!("expected {what}, found `{}`", self.peek()))
    }

    fn skip_blanks(&mut self) {
        loop {
            let rest = &self.text[self.start..];
            let length = match rest.as_bytes() {
                [b' ' | b'\t' | b'\r' | b'\n', ..] => 1,
                [b'/', b'/', ..] => rest.find('\n').unwrap_or(rest.len()),
                [b'/', b'*', ..] => rest.find("*/").map_or(rest.len(), |end| end + 2),
                _ => return,
            };
            self.line += rest.bytes().take(length).filter(|&byte| byte == b'\n').count() as u32;
            self.start += length;
        }
    }
}

fn token_length(text: &str) -> usize {
    let in_name = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'$' | b'%');
    let bytes = text.as_bytes();
    match bytes {
        [b'"', ..] => text[1..].find('"').map_or(text.len(), |end| end + 2),
        [b'.', rest @ ..] => 1 + rest.iter().take_while(|&&byte| in_name(byte)).count(),
        [first, ..] if in_name(*first) => {
            let mut length = 1;
            loop {
                length += match &bytes[length..] {
                    [b':', b':', ..] => 2,
                    [byte, ..] if in_name(*byte) || *byte == b'.' => 1,
                    _ => return length,
                };
            }
        }
        _ => text.chars().next().map_or(0, char::len_utf8),
    }
}

fn parse_integer(token: &str) -> Option<i64> {
    let token = token.strip_suffix('U').unwrap_or(token);
    let (digits, radix) = match token.split_at_checked(2) {
        Some(("0x" | "0X" | "0f" | "0F", digits)) => (digits, 16),
        Some(("0b" | "0B", digits)) => (digits, 2),
        _ if token.starts_with('0') => (token, 8),
        _ => (token, 10),
    };
    u64::from_str_radix(digits, radix).ok().map(u64::cast_signed)
}

/// Reads a `0d` or decimal floating-point literal.
pub fn parse_float(token: &str) -> Option<f64> {
    match token.split_at_checked(2)? {
        ("0d" | "0D", digits) => u64::from_str_radix(digits, 16).ok().map(f64::from_bits),
        _ if token.contains('.') => token.parse().ok(),
        _ => None,
    }
}
