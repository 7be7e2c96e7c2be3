//! Picks the known fields out of a record, in any letter case.

/// Declares a struct with one optional datum for each field, and `of`, which fills it from a map.
macro_rules! fields {
    ($name:ident { $($field:ident $(= $spelling:literal)?),* }) => {
        #[derive(Default)]
        struct $name<'a> {
            $($field: Option<&'a Datum<'a>>),*
        }

        impl<'a> $name<'a> {
            fn of(record: &'a Datum<'a>) -> Result<Self, String> {
                let Datum::Map(pairs) = record else {
                    return Err(format!("expected a map of fields, found {}", record.shown()));
                };
                let mut fields = Self::default();
                for (name, value) in pairs {
                    let slot = match name.name().and_then(|name| fields.slot(name)) {
                        Some(slot) => Some(slot),
                        None => name.word().and_then(|name| fields.slot(&name)),
                    };
                    if slot.and_then(|slot| slot.replace(value)).is_some_and(|earlier| earlier != value) {
                        return Err(format!("the field {} is given twice", name.shown()));
                    }
                }
                Ok(fields)
            }

            #[inline]
            fn slot(&mut self, name: &str) -> Option<&mut Option<&'a Datum<'a>>> {
                $(if name == [$($spelling,)? stringify!($field)][0] {
                    return Some(&mut self.$field);
                })*
                None
            }
        }
    };
}

pub(super) use fields;
