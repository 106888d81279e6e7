//! Reads a pickle as inert data. A call is recorded as a name with arguments; nothing is imported
//! or run. Values refer to each other by index, so cycles and deep nesting cost no recursion.

use std::collections::HashMap;

use super::damaged;
use crate::error::Result;

/// A checkpoint of the largest published network needs about 100,000.
const MAX_OPERATIONS: usize = 5_000_000;

type Id = usize;

enum Node {
    Other,
    Bool(bool),
    Int(i64),
    Float(f64),
    Text(String),
    Bytes(Vec<u8>),
    Global(String),
    Sequence(Vec<Id>),
    /// A dictionary, or the result of a call: either may be given entries, and a state.
    Object {
        call: Option<(Id, Id)>,
        entries: Vec<Id>,
        state: Option<Id>,
    },
}

pub struct Pickle {
    nodes: Vec<Node>,
    root: Id,
}

impl Pickle {
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let mut machine = Machine { input: bytes, ..Machine::default() };
        for _ in 0..MAX_OPERATIONS {
            let position = bytes.len() - machine.input.len();
            let unreadable = || damaged(format!("its pickle is unreadable at byte {position}"));
            match machine.take_array().ok_or_else(unreadable)? {
                [b'.'] => {
                    let root = machine.pop().ok_or_else(unreadable)?;
                    return Ok(Self { nodes: machine.nodes, root });
                }
                [opcode] => machine.execute(opcode).ok_or_else(unreadable)?,
            }
        }
        Err(damaged(format!("its pickle has over {MAX_OPERATIONS} operations")))
    }

    pub fn root(&self) -> Value<'_> {
        Value { nodes: &self.nodes, id: self.root }
    }
}

/// Each accessor gives `None` for a value of another kind.
#[derive(Clone, Copy)]
pub struct Value<'a> {
    nodes: &'a [Node],
    id: Id,
}

impl<'a> Value<'a> {
    fn node(self) -> &'a Node {
        &self.nodes[self.id]
    }

    fn at(self, id: Id) -> Self {
        Self { id, ..self }
    }

    pub fn bool(self) -> Option<bool> {
        if let Node::Bool(value) = self.node() { Some(*value) } else { None }
    }

    pub fn size(self) -> Option<usize> {
        if let Node::Int(value) = self.node() { (*value).try_into().ok() } else { None }
    }

    pub fn number(self) -> Option<f64> {
        match *self.node() {
            Node::Float(value) => Some(value),
            Node::Int(value) => Some(value as f64),
            _ => None,
        }
    }

    pub fn text(self) -> Option<&'a str> {
        if let Node::Text(text) = self.node() { Some(text) } else { None }
    }

    pub fn bytes(self) -> Option<&'a [u8]> {
        if let Node::Bytes(bytes) = self.node() { Some(bytes) } else { None }
    }

    /// The `module.name` of a class or function.
    pub fn global(self) -> Option<&'a str> {
        if let Node::Global(name) = self.node() { Some(name) } else { None }
    }

    pub fn items(self) -> Option<impl ExactSizeIterator<Item = Self>> {
        let Node::Sequence(items) = self.node() else { return None };
        Some(items.iter().map(move |&id| self.at(id)))
    }

    pub fn item(self, index: usize) -> Option<Self> {
        self.items()?.nth(index)
    }

    /// The entries with text keys, in order.
    pub fn entries(self) -> Option<impl Iterator<Item = (&'a str, Self)>> {
        let Node::Object { entries, .. } = self.node() else { return None };
        let pairs = entries.as_chunks().0.iter();
        Some(pairs.filter_map(move |&[key, value]| Some((self.at(key).text()?, self.at(value)))))
    }

    pub fn get(self, key: &str) -> Option<Self> {
        self.entries()?.find(|(name, _)| *name == key).map(|(_, value)| value)
    }

    /// The callee's name and its arguments.
    pub fn call(self) -> Option<(&'a str, Self)> {
        let Node::Object { call: Some((callee, arguments)), .. } = *self.node() else {
            return None;
        };
        Some((self.at(callee).global()?, self.at(arguments)))
    }

    /// An instance's attributes.
    pub fn state(self) -> Option<Self> {
        if let Node::Object { state, .. } = self.node() { Some(self.at((*state)?)) } else { None }
    }
}

/// The binary protocols, 2 to 5. Each method gives `None` on malformed input.
#[derive(Default)]
struct Machine<'a> {
    input: &'a [u8],
    nodes: Vec<Node>,
    stack: Vec<Id>,
    marks: Vec<usize>,
    memo: HashMap<usize, Id>,
}

impl<'a> Machine<'a> {
    fn execute(&mut self, opcode: u8) -> Option<()> {
        let node = match opcode {
            b'N' => Node::Other,
            0x88 | 0x89 => Node::Bool(opcode == 0x88),
            b'K' => Node::Int(self.take_unsigned(1)? as i64),
            b'M' => Node::Int(self.take_unsigned(2)? as i64),
            b'J' => Node::Int(i32::from_le_bytes(self.take_array()?).into()),
            0x8a => long(self.take_counted(1)?),
            0x8b => long(self.take_counted(4)?),
            b'G' => Node::Float(f64::from_be_bytes(self.take_array()?)),
            0x8c | b'U' => text(self.take_counted(1)?),
            b'X' | b'T' => text(self.take_counted(4)?),
            0x8d => text(self.take_counted(8)?),
            b'C' => self.take_counted(1).map(|bytes| Node::Bytes(bytes.into()))?,
            b'B' => self.take_counted(4).map(|bytes| Node::Bytes(bytes.into()))?,
            0x8e | 0x96 => self.take_counted(8).map(|bytes| Node::Bytes(bytes.into()))?,
            b')' | b']' | 0x8f => Node::Sequence(Vec::new()),
            0x85..=0x87 => Node::Sequence(self.pop_many(usize::from(opcode - 0x84))?),
            b't' | b'l' | 0x91 => Node::Sequence(self.pop_to_mark()?),
            b'}' => Node::Object { call: None, entries: Vec::new(), state: None },
            b'c' => Node::Global(format!("{}.{}", self.take_line()?, self.take_line()?)),
            0x93 => self.pop_global()?,
            b'R' | 0x81 => {
                let (arguments, callee) = (self.pop()?, self.pop()?);
                Node::Object { call: Some((callee, arguments)), entries: Vec::new(), state: None }
            }
            _ => return self.rearrange(opcode),
        };
        self.stack.push(self.nodes.len());
        self.nodes.push(node);
        Some(())
    }

    /// The operations that make no new value.
    fn rearrange(&mut self, opcode: u8) -> Option<()> {
        match opcode {
            0x80 => self.take(1).map(drop)?,
            0x95 => self.take(8).map(drop)?,
            // A persistent id stays on the stack as the tuple that it is.
            b'Q' => {}
            b'(' => self.marks.push(self.stack.len()),
            b'0' => self.pop().map(drop)?,
            b'1' => self.pop_to_mark().map(drop)?,
            b'q' | b'r' | 0x94 => {
                let slot = match opcode {
                    0x94 => self.memo.len(),
                    _ => self.take_unsigned(if opcode == b'q' { 1 } else { 4 })?,
                };
                self.memo.insert(slot, *self.stack.last()?);
            }
            b'h' | b'j' => {
                let slot = self.take_unsigned(if opcode == b'h' { 1 } else { 4 })?;
                self.stack.push(*self.memo.get(&slot)?);
            }
            b'a' => self.pop_many(1).and_then(|items| self.extend_top(items))?,
            b's' => self.pop_many(2).and_then(|items| self.extend_top(items))?,
            b'e' | b'u' | 0x90 => self.pop_to_mark().and_then(|items| self.extend_top(items))?,
            b'b' => {
                let new_state = self.pop()?;
                let Node::Object { state, .. } = self.top()? else { return None };
                *state = Some(new_state);
            }
            _ => return None,
        }
        Some(())
    }

    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.input.split_off(..count)
    }

    fn take_array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.take(N)?.try_into().ok()
    }

    fn take_unsigned(&mut self, width: usize) -> Option<usize> {
        let mut bytes = [0; 8];
        bytes[..width].copy_from_slice(self.take(width)?);
        u64::from_le_bytes(bytes).try_into().ok()
    }

    fn take_counted(&mut self, width: usize) -> Option<&'a [u8]> {
        let count = self.take_unsigned(width)?;
        self.take(count)
    }

    fn take_line(&mut self) -> Option<&'a str> {
        let length = self.input.iter().position(|&byte| byte == b'\n')?;
        str::from_utf8(&self.take(length + 1)?[..length]).ok()
    }

    fn pop(&mut self) -> Option<Id> {
        self.stack.pop()
    }

    fn pop_many(&mut self, count: usize) -> Option<Vec<Id>> {
        Some(self.stack.split_off(self.stack.len().checked_sub(count)?))
    }

    fn pop_to_mark(&mut self) -> Option<Vec<Id>> {
        let mark = self.marks.pop()?;
        self.pop_many(self.stack.len().checked_sub(mark)?)
    }

    fn pop_global(&mut self) -> Option<Node> {
        const MAX_NAME: usize = 200;
        let (name, module) = (self.pop()?, self.pop()?);
        match (&self.nodes[module], &self.nodes[name]) {
            // The limit keeps one long memoised text from being copied a million times.
            (Node::Text(module), Node::Text(name)) if module.len() + name.len() <= MAX_NAME => {
                Some(Node::Global(format!("{module}.{name}")))
            }
            _ => None,
        }
    }

    fn top(&mut self) -> Option<&mut Node> {
        self.nodes.get_mut(*self.stack.last()?)
    }

    fn extend_top(&mut self, more: Vec<Id>) -> Option<()> {
        let (Node::Sequence(items) | Node::Object { entries: items, .. }) = self.top()? else {
            return None;
        };
        items.extend(more);
        Some(())
    }
}

fn text(bytes: &[u8]) -> Node {
    Node::Text(String::from_utf8_lossy(bytes).into_owned())
}

/// A little-endian two's-complement integer of any length.
fn long(bytes: &[u8]) -> Node {
    let mut extended = [if bytes.last().is_some_and(|&top| top >= 0x80) { 0xff } else { 0 }; 8];
    let Some(low) = extended.get_mut(..bytes.len()) else { return Node::Other };
    low.copy_from_slice(bytes);
    Node::Int(i64::from_le_bytes(extended))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_is_recorded_as_data() {
        let pickle = Pickle::parse(b"\x80\x02cshop\norder\nX\x03\0\0\0tea\x85R.").unwrap();
        let (callee, arguments) = pickle.root().call().unwrap();
        assert_eq!((callee, arguments.item(0).unwrap().text()), ("shop.order", Some("tea")));
    }

    #[test]
    fn integers_keep_their_sign_and_width() {
        let bytes = b"(K\xffM\x00\x01J\xfe\xff\xff\xff\x8a\x05\0\0\0\0\x01\x8a\x01\x80t.";
        let pickle = Pickle::parse(bytes).unwrap();
        let numbers: Vec<_> = pickle.root().items().unwrap().map(|n| n.number().unwrap()).collect();
        assert_eq!(numbers, [255.0, 256.0, -2.0, 4294967296.0, -128.0]);
    }

    #[test]
    fn cycles_and_deep_nesting_are_harmless() {
        let cycle = Pickle::parse(b"]q\0h\0a.").unwrap();
        assert_eq!(cycle.root().item(0).unwrap().id, cycle.root().id);
        let deep = [&b")"[..], &[0x85; 500_000], b"."].concat();
        assert!(Pickle::parse(&deep).unwrap().root().item(0).is_some());
    }

    #[test]
    fn every_truncation_is_an_error() {
        let bytes = b"\x80\x04}\x94(\x8c\x01aG?\xf0\0\0\0\0\0\0\x8c\x01b\x88u.";
        assert_eq!(Pickle::parse(bytes).unwrap().root().get("a").unwrap().number(), Some(1.0));
        assert!((0..bytes.len()).all(|length| Pickle::parse(&bytes[..length]).is_err()));
    }
}
