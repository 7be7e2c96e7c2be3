//! Lists, as Jepsen's transactions append to them. One is held as its elements' texts, each with a byte after it
//! that is in no UTF-8. So to append to a list is to append to a string, and the empty list is absent.

const END: u8 = 0xff;

pub fn push(list: &mut Vec<u8>, element: &str) {
    list.extend_from_slice(element.as_bytes());
    list.push(END);
}

pub fn is_list(bytes: &[u8]) -> bool {
    bytes.last() == Some(&END)
}

pub fn elements(list: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    list.split_inclusive(|&byte| byte == END).filter_map(|element| element.strip_suffix(&[END]))
}

/// What comes before `tail`, if the list ends with those elements.
pub fn strip_tail<'a>(list: &'a [u8], tail: &[u8]) -> Option<&'a [u8]> {
    list.strip_suffix(tail).filter(|head| head.is_empty() || is_list(head))
}
