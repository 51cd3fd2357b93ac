"""Follows a conversation by its list of tool calls: for OpenAI, the Agents SDK and Pydantic AI."""
