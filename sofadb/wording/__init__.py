"""What libraries and the system find wrong, said in the user's terms.

Their own text names types and rules that users never see, and changes from version to version.
So a fault that is not known here gets a plain sentence too. All of it runs only after a failure.
"""
