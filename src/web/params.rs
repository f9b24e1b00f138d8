//! Named values, which mean the same in a query and in a JSON object.

use std::borrow::Cow;
use std::fmt::Display;

use super::Problem;

/// In a header or in a field.
pub const MAX_CONTENT_TYPE: usize = 1_024;

pub trait Params {
    /// The value as a query would spell it.
    fn scalar(&self, name: &str) -> Result<Option<Cow<'_, str>>, Problem>;

    /// A value for which a number will not do.
    fn text(&self, name: &str) -> Result<Option<String>, Problem> {
        Ok(self.scalar(name)?.map(Cow::into_owned))
    }

    /// The value as `parse` reads it, or a 400 that names it.
    #[inline(always)]
    fn parse<T, E: Display>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Problem> {
        let value = self.scalar(name)?.map(|text| parse(&text));
        value.transpose().map_err(|cause| Problem::invalid(name, cause))
    }
}

/// A number, or a string as a query would have it, such as `"500ms"`.
#[derive(utoipa::ToSchema)]
#[schema(value_type = Value)]
pub struct Scalar(#[expect(dead_code, reason = "it only describes")] String);

/// Declares optional parameters once: for queries, for JSON and for the OpenAPI document. A field
/// with no parser is text.
macro_rules! parameters {
    (
        $(#[$about:meta])*
        $visibility:vis struct $name:ident {
            $($(#[doc = $doc:literal])* $field:ident: $kind:ty $(= $parse:expr)?,)*
        }
    ) => {
        #[derive(utoipa::IntoParams, utoipa::ToSchema)]
        #[schema(as = $name)]
        #[into_params(parameter_in = Query)]
        $(#[$about])*
        $visibility struct $name {$(
            $(#[doc = $doc])*
            #[param(value_type = Option<String>)]
            #[schema(value_type = Option<crate::web::Scalar>)]
            pub $field: Option<$kind>,
        )*}

        impl $name {
            #[allow(dead_code, reason = "only JSON needs it: the route table checks a query")]
            pub const NAMES: &[&str] = &[$($crate::web::parameters!(@name $field)),*];

            pub fn read(from: &impl $crate::web::Params) -> Result<Self, $crate::web::Problem> {
                Ok(Self {$($field: $crate::web::parameters!(@read from, $field $(, $parse)?)?),*})
            }
        }
    };
    (@name r#final) => { "final" };
    (@name $field:ident) => { stringify!($field) };
    (@read $from:ident, $field:ident) => { $from.text(stringify!($field)) };
    (@read $from:ident, $field:ident, $parse:expr) => {
        $from.parse($crate::web::parameters!(@name $field), $parse)
    };
}
pub(crate) use parameters;
