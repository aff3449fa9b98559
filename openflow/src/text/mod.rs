//! What all flow text shares: tokens, numbers, names, colours and parse errors.

mod error;
mod names;
mod number;
mod style;
mod tokens;

pub use error::{ParseError, closest};
pub use names::{NameMap, Names};
pub use number::{parse_hex_bytes, parse_number, parse_ranged};
pub(crate) use number::{parse_int, push_decimal, push_duration, push_hex, push_hex_bytes, push_hex_digits};
pub use style::{Color, Colors, Style};
pub(crate) use tokens::is_affirmative;
pub use tokens::{KeyValue, KeyValues};
