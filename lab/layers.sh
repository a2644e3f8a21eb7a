# shellcheck shell=bash
#
# The layers of docs/architecture.md, for make lint.

declare -A LAYER=(
	[sys]=0
	[allocator]=1 [defs]=1 [collections]=1
	[record]=2
	[death]=3 [node]=3 [process]=3 [thread]=3 [transaction]=3
	[device]=4 [debug]=4
	[rust_binder]=5
)

# top_names FILE: prints each name at the top of the crate that a path in FILE goes through.
top_names() {
	local slashes=${1//[^\/]/} text
	text=$(sed 's|//.*||' "$1" | tr -d '\n' |
		sed -E "s/(^|[^:[:alnum:]_])(super::){$((${#slashes} + 1))}/\1crate::/g")
	{
		grep -oP '\bcrate::\K\w+' <<<"$text"
		# The first word of each item in a group, without the groups inside it.
		grep -oP '\bcrate::\K(\{(?:[^{}]|(?1))*\})' <<<"$text" |
			sed -E 's/^.|.$//g; :inner; s/\{[^{}]*\}//; t inner' | tr , '\n' | grep -oP '^\s*\K\w+'
	} | sort -u || true
}

# upward_imports FILE...: prints each import of a higher layer. What rust_binder.rs defines is the highest.
upward_imports() {
	local file home name
	for file; do
		home=${file%%[/.]*}
		[[ ${LAYER[$home]:-} ]] || echo "$file is in no layer"
		for name in $(top_names "$file"); do
			((${LAYER[$name]:-5} <= ${LAYER[$home]:-0})) || echo "$file imports the higher $name"
		done
	done
}
