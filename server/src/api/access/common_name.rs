//! Reads the common name (CN) in the subject of a certificate.

use yasna::models::{ObjectIdentifier, TaggedDerValue};
use yasna::tags::{TAG_IA5STRING, TAG_PRINTABLESTRING, TAG_TELETEXSTRING, TAG_UTF8STRING};
use yasna::{ASN1Error, ASN1ErrorKind, ASN1Result, BERReader};

const COMMON_NAME: [u64; 4] = [2, 5, 4, 3];
/// Before it stand the version, the serial number, the algorithm, the issuer and the dates (RFC 5280, 4.1).
const SUBJECT_FIELD: usize = 5;

/// `certificate` has been verified, so it is of version 3. The error continues "the client's certificate".
pub fn common_name(certificate: &[u8]) -> Result<String, &'static str> {
    let subject = subject(certificate).map_err(|_| "has a subject that cannot be read")?;
    let mut names = subject.iter().filter(|(kind, _)| kind.components()[..] == COMMON_NAME);
    match (names.next(), names.next()) {
        (None, _) => Err("has no common name (CN) in its subject"),
        (Some((_, name)), None) => text(name).ok_or("has a common name that is not in UTF-8"),
        // Programs differ in which they take, so the authority may have checked another.
        (Some(_), Some(_)) => Err("has more than one common name (CN) in its subject"),
    }
}

fn subject(certificate: &[u8]) -> ASN1Result<Vec<(ObjectIdentifier, TaggedDerValue)>> {
    let subject = field(&field(certificate, 0)?, SUBJECT_FIELD)?;
    let attribute = |reader: BERReader| {
        reader.read_sequence(|pair| Ok((pair.next().read_oid()?, pair.next().read_tagged_der()?)))
    };
    let sets =
        yasna::parse_ber(&subject, |name| name.collect_sequence_of(|set| set.collect_set_of(attribute)));
    Ok(sets?.concat())
}

fn field(sequence: &[u8], index: usize) -> ASN1Result<Vec<u8>> {
    let fields = yasna::parse_ber(sequence, |reader| reader.collect_sequence_of(|field| field.read_der()))?;
    fields.into_iter().nth(index).ok_or(ASN1Error::new(ASN1ErrorKind::Eof))
}

fn text(value: &TaggedDerValue) -> Option<String> {
    let is_utf8 = match value.tag() {
        TAG_UTF8STRING => true,
        TAG_PRINTABLESTRING | TAG_IA5STRING | TAG_TELETEXSTRING => value.value().is_ascii(),
        _ => false,
    };
    String::from_utf8(value.value().to_vec()).ok().filter(|_| is_utf8)
}

#[cfg(test)]
mod tests {
    use yasna::Tag;
    use yasna::tags::TAG_BMPSTRING;

    use super::*;

    /// Each attribute has the last number of its kind, its type of string, and its bytes.
    fn name_in(subject: &[(u64, Tag, &str)]) -> Result<String, &'static str> {
        let sequence = |fields: &[Vec<u8>]| {
            yasna::construct_der(|der| {
                der.write_sequence(|der| fields.iter().for_each(|field| der.next().write_der(field)))
            })
        };
        let set = |&(kind, tag, text): &(u64, Tag, &str)| {
            let kind = yasna::encode_der(&ObjectIdentifier::from_slice(&[2, 5, 4, kind]));
            let value = TaggedDerValue::from_tag_and_bytes(tag, text.into());
            let pair = sequence(&[kind, yasna::construct_der(|der| der.write_tagged_der(&value))]);
            yasna::construct_der(|der| der.write_set_of(|der| der.next().write_der(&pair)))
        };
        // Every other field looks like a name too, as the issuer does.
        let mut fields = vec![sequence(&[set(&(3, TAG_UTF8STRING, "the issuer"))]); 7];
        fields[5] = sequence(&Vec::from_iter(subject.iter().map(set)));
        common_name(&sequence(&[sequence(&fields)]))
    }

    #[test]
    fn a_subject_must_have_one_name_that_reads_in_only_one_way() {
        let (group, name) = ((10, TAG_UTF8STRING, "system:masters"), (3, TAG_UTF8STRING, "Zoë Smith"));
        assert_eq!(name_in(&[group, name, group]).unwrap(), "Zoë Smith");
        for tag in [TAG_PRINTABLESTRING, TAG_IA5STRING, TAG_TELETEXSTRING] {
            assert_eq!(name_in(&[(3, tag, "shop")]).unwrap(), "shop");
            assert!(name_in(&[(3, tag, "Zoë")]).unwrap_err().contains("UTF-8"));
        }
        assert!(name_in(&[(3, TAG_BMPSTRING, "shop")]).unwrap_err().contains("UTF-8"));
        assert!(name_in(&[group]).unwrap_err().contains("no common name"));
        assert!(name_in(&[name, group, name]).unwrap_err().contains("more than one"));
    }
}
